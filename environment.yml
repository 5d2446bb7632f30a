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
  - mpi4py>=4.1
  - c-compiler
  - h5py>=3.12.1
  - imagecodecs>=2024.9.22
  - jinja2>=3.1.4
  - matplotlib-base>=3.9.2
  - meshio>=5.3.5
  - nibabel>=5.3.2
  - nilearn>=0.11
  - numpy>=2.1
  - pillow>=10.4
  - psutil>=6.0
  - pydicom>=3.0.1
  - python-dateutil>=2.9
  - python-gmsh>=4.13.1
  - pyvista>=0.48
  - rich>=13.9
  - scikit-image>=0.24
  - scipy>=1.17
  - simpleitk>=2.4
  - threadpoolctl>=3.5
  - tifffile>=2024.9.20
  - tomlkit>=0.13.2
  - hypothesis
  - pytest
  - pytest-xdist
  - python-build
  - setuptools>=77
  - pip
  - pip:
      - checkpoint_schedules>=1.0.4
