# Untried. Then: pip install --no-deps .
name: ldg-dolfinx
channels: [conda-forge]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - c-compiler
  - mpich
  - petsc4py
  - slepc4py
  - h5py
  - matplotlib-base
  - pip
  - psutil
  - pydantic>=2.8
  - python-gmsh
  - pyvista
  - scipy
  - threadpoolctl
  - tomli-w
  - tqdm
