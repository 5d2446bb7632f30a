# The official DOLFINx build, for macOS and clusters:
#   conda env create -f environment.yml
#   conda activate tumor-fem
#   pip install --no-deps -e .
# Without --no-deps, pip would put a second DOLFINx and MPI beside conda's.
name: tumor-fem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - h5py
  - imagecodecs
  - jinja2
  - matplotlib-base
  - meshio
  - nibabel
  - nilearn
  - numpy
  - psutil
  - pydicom
  - python-dateutil
  - python-gmsh
  - pyvista
  - scikit-image
  - scipy
  - simpleitk
  - threadpoolctl
  - tifffile
  - tomlkit
  - hypothesis
  - pytest
  - pytest-xdist
  - python-build
  - setuptools>=77
  - pip
  - pip:
      - checkpoint_schedules
      - pytetwild
