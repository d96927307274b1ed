# For a machine where you cannot install system packages. From the top of the checkout:
#   PIP_NO_CACHE_DIR=1 conda env create -f environment.yml && conda activate spreadlayer
# Conda brings the compiler and FFTW. pip builds SHTns for this CPU, and takes the other
# dependencies from pyproject.toml. MPI is left out, so that a cluster's own is used.
name: spreadlayer
channels:
  - conda-forge
dependencies:
  - python=3.14
  - c-compiler
  - make
  - fftw
  - ffmpeg
  - pip
  - pip:
      - shtns>=3.8,<3.9 -C override=cmake.options.USE_CUDA=OFF -C override=cmake.options.USE_HIP=OFF
      - .
