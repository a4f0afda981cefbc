# femag's libraries from conda-forge. In a clone:
#   conda env create --file environment.yml && conda activate femag && pip install --no-deps .
# Without --no-deps, pip would put PyPI's Gmsh over this one. For Open MPI, change the line of MPICH.
name: femag
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - mpich
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - python-gmsh>=4.13
  - contourpy>=1.2
  - h5py>=3.11
  - lazy-loader>=0.4
  - lz4>=4.3.3
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numba>=0.61.2,<0.69
  - numpy>=2.2
  - pillow>=10
  - psutil>=5.9.4
  - scipy>=1.14.1
  - threadpoolctl>=3.2
  - tqdm>=4.66
  - pip
  - pip:
      - bempp-cl>=0.4
      - chardet>=7.8
