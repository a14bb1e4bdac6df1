# From the top folder:  docker build -f containers/Dockerfile -t ldg-dolfinx .
ARG BASE=debian:trixie-slim
# PyPI has DOLFINx for x86_64 alone. On ARM, as on Macs, Docker emulates that.
ARG PLATFORM=linux/amd64
FROM --platform=${PLATFORM} ${BASE}

# A compiler and headers for the forms, EGL for plots without a display, and what Gmsh links to.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev \
        python3-venv libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libgomp1 libxcursor1 libxft2 \
        libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH
COPY pyproject.toml requirements.lock README.md LICENSE /opt/ldg-dolfinx/
COPY ldg_dolfinx /opt/ldg-dolfinx/ldg_dolfinx
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/ldg-dolfinx/requirements.lock /opt/ldg-dolfinx \
    && ldg-dolfinx --version
COPY demos /opt/demos

RUN useradd --create-home --uid 1000 ldg && install -d -o ldg /data
# Caches go where any user that `docker run --user` names can write.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib OMP_NUM_THREADS=1
USER ldg
WORKDIR /data
CMD ["ldg-dolfinx", "--help"]
