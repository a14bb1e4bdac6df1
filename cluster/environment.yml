# Activate this environment, and then run: pip install --no-deps .
# It has the dependencies of pyproject.toml, which tests/test_installation.py checks.
name: ldg-dolfinx
channels: [conda-forge]
dependencies:
  - python>=3.12
  - c-compiler
  - fenics-dolfinx>=0.11,<0.12
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.9
  - mpi4py>=4
  - numpy>=2.2
  - pillow>=10
  - psutil>=6
  - pydantic>=2.8
  - pyvista>=0.46
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tifffile>=2024.9
  - tomli-w>=1
  - tqdm>=4.66
  - pip
  - pip:
      # conda-forge's build can need another version of Blosc than DOLFINx does.
      - imagecodecs>=2024.9
      - noto-cjk-sans-otc>=0.0.1
