#!/bin/sh
# Make .venv with the locked versions of the stack.
set -eu
cd "$(dirname "$0")/.."

# A name on PATH may be a shim that fails, so each candidate has to run.
usable() {
    "$1" -c 'import ensurepip, sys; sys.exit(not (3, 12) <= sys.version_info < (3, 15))' 2>/dev/null
}

find_python() {
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in "${PYTHON:-python3}" python3.12 python3.13 python3.14 \
        "$pyenv_root"/versions/*/bin/python3; do
        if usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    uv python install 3.12 >&2 && uv python find --system 3.12
}

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "PyPI has DOLFINx for Linux x86_64 only. See docs/installation.md for other routes." >&2
    exit 1
fi

if ! usable .venv/bin/python; then
    if ! python=$(find_python 2>/dev/null); then
        echo "No Python 3.12 to 3.14 with venv was found. Install one (apt install python3-venv" >&2
        echo "python3-dev, pyenv install 3.12, or uv), or name it: make PYTHON=/path/to/python" >&2
        exit 1
    fi
    "$python" -m venv --clear .venv
fi

.venv/bin/python -m pip install --quiet --constraint requirements.lock uv
.venv/bin/uv pip install --quiet --python .venv/bin/python --compile-bytecode \
    --requirements requirements.lock --editable .
