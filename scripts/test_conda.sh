#!/usr/bin/env bash
# Make environment.yml's environment with one MPI, and run the demo and the fast tests in it.
# Usage: scripts/test_conda.sh mpich|openmpi     CONDA=/path/to/conda chooses the installer.
set -euo pipefail
cd "$(dirname "$0")/.."
mpi=$1
prefix=$PWD/.venv-conda-$mpi

conda=${CONDA:-$(command -v micromamba || command -v mamba || command -v conda || true)}
if [ -z "$conda" ]; then
  echo "This needs micromamba, mamba or conda on PATH, or CONDA=/path/to/one." >&2
  exit 1
fi
inside() { "$conda" run --prefix "$prefix" "$@"; }

if ! [ "$prefix/stamp" -nt environment.yml ] || ! [ "$prefix/stamp" -nt pyproject.toml ]; then
  rm -rf "$prefix"
  sed "s/- mpich$/- $mpi/" environment.yml >"$prefix.yml"
  "$conda" env create --yes --quiet --prefix "$prefix" --file "$prefix.yml"
  rm "$prefix.yml"
  inside python -m pip install --quiet --no-deps --editable .
  inside python -m pip install --quiet discretisedfield hypothesis mpmath pandas pytest \
    pytest-xdist pyvista xarray
  touch "$prefix/stamp"
fi

# Open MPI must be told that root may run it, as in a container.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
inside mpirun -n 2 python demos/sp4.py
inside mpirun -n 2 python -m pytest -q -p no:cacheprovider -p no:xdist -m "fast and parallel"
inside python -m pytest -q --numprocesses 2 --dist loadfile -m "fast and not parallel"
