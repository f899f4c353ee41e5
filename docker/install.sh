#!/bin/sh
# Fills the image in a single layer.
set -eu
cd /opt/gpe_dolfinx

if ! python3 -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; then
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        python3-dolfinx python3-dolfinx-real openmpi-bin libopenblas0-pthread gcc python3-dev \
        python3-h5py python3-matplotlib python3-meshio python3-scipy python3-shapely \
        python3-threadpoolctl python3-hypothesis python3-pytest python3-pip python3-setuptools \
        python3-pil python3-tifffile python3-tqdm \
        python3-venv ca-certificates
    rm -rf /var/lib/apt/lists/*
fi

PIP_NO_CACHE_DIR=1 GPE_VENV=/opt/gpe_venv ./run python -m compileall -q gpe_dolfinx
/opt/gpe_venv/bin/python docker/warm_cache.py
chmod -R a+rX "$GPE_CACHE_DIR"
useradd --create-home gpe
install --directory --owner gpe --mode 1777 /work
