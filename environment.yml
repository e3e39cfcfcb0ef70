# Upstream's own build: conda env create -f environment.yml && conda activate fracfem && make demo
name: fracfem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=complex*
  - mpich
  - mpi4py>=4.1
  - python-gmsh>=4.13
  # The bounds are those of pyproject.toml, so that pip need not replace conda's builds.
  - h5py>=3.11
  - numpy>=2.2
  - scipy>=1.13
  - threadpoolctl>=3.5
  - pyvista>=0.45
  - c-compiler
  - make
  - pip
