# The official DOLFINx build. `make setup ROUTE=conda` installs it; docs/install.md has the
# commands for a named environment.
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
  - simpleitk>=2.5.6
  - threadpoolctl>=3.5
  - tifffile>=2024.9.20
  - tomlkit>=0.13.2
  - hypothesis
  - pytest
  - pytest-xdist
  - python-build
  - ruff
  - setuptools>=77
  - pip
  - pip:
      - checkpoint_schedules>=1.0.4
      # Conda-forge's builds of this and of DOLFINx need different versions of c-blosc2.
      - imagecodecs>=2024.12.30
      - mici
      # Conda may choose an older one, which rejects some of the source.
      - mypy>=2.5
      - playwright
