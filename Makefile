# Each target sets up .venv first if it must.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
RANKS ?= 2

.PHONY: setup demo test test-long lint docs gallery benchmark lock

setup: .venv/ready

.venv/ready: pyproject.toml requirements.lock scripts/setup.sh
	sh scripts/setup.sh
	touch $@

demo: setup
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python demos/skt_turing.py

# Tests that start several ranks need the cores to themselves.
test: setup
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "not mpirun and not long"
	.venv/bin/python -m pytest -m "mpirun and not long"

test-long: setup
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "long and not mpirun"
	.venv/bin/python -m pytest -m "long and mpirun"

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

lock: setup
	.venv/bin/uv pip compile pyproject.toml --extra dev --universal --python-version 3.12 \
		--no-header --no-annotate --quiet --output-file requirements.lock

docs: setup
	.venv/bin/mkdocs build --strict --quiet

gallery: setup
	.venv/bin/python benchmarks/gallery.py

.venv-peers/ready: benchmarks/requirements.txt | setup
	.venv/bin/uv venv --quiet --clear --python .venv/bin/python .venv-peers
	.venv/bin/uv pip install --quiet --compile-bytecode --python .venv-peers/bin/python -r $<
	touch $@

benchmark: setup .venv-peers/ready
	.venv/bin/python benchmarks/compare.py .venv-peers/bin/python
