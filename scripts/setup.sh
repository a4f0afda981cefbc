#!/usr/bin/env bash
# Make .venv with femag and the pinned versions of the given extras, after the system packages.
# Usage: scripts/setup.sh [EXTRAS]     PYTHON=/path/to/python chooses the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-fenicsx}

install_packages() {
  local sudo=() command="apt-get update && apt-get install -y --no-install-recommends $*"
  if ! command -v apt-get >/dev/null; then
    echo "Install your system's equivalents of these Debian packages, then run this again: $*" >&2
    exit 1
  elif [ "$(id -u)" != 0 ]; then
    if ! sudo -n true 2>/dev/null; then
      echo "System packages are missing. Run this command, then try again:" >&2
      echo "  sudo sh -c '$command'" >&2
      exit 1
    fi
    sudo=(sudo -n)
  fi
  echo "Installing system packages: $*" >&2
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive sh -c "$command" >&2
}

new_enough() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

# Print the first Python >= 3.12 on PATH or in pyenv, or else one that uv fetches.
find_python() {
  local candidate uv root
  root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
  for candidate in ${PYTHON:-python3.13 python3.12 python3 python3.14 \
    "$root"/versions/3.13*/bin/python "$root"/versions/3.*/bin/python}; do
    if new_enough "$candidate"; then command -v "$candidate" && return; fi
  done
  if [ -n "${PYTHON:-}" ]; then echo "PYTHON=$PYTHON is no Python >= 3.12." >&2; return 1; fi
  if ! python3 -c 'import ensurepip' 2>/dev/null && ! command -v uv >/dev/null; then
    install_packages python3 python3-venv ca-certificates
    if new_enough python3; then command -v python3 && return; fi
  fi
  if ! uv=$(command -v uv); then
    python3 -m venv .venv-uv >&2 && .venv-uv/bin/pip install --quiet uv >&2
    uv=.venv-uv/bin/uv
  fi
  if "$uv" python install 3.13 >&2; then "$uv" python find 3.13 && return; fi
  echo "femag needs Python >= 3.12, and uv could not fetch one. Install it (pyenv install 3.13," >&2
  echo "or conda), then run this again, with PYTHON=/path/to/python if it is not on PATH." >&2
  return 1
}

# Gmsh's wheel links to these libraries, and FFCx compiles C.
missing=()
libraries=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
while read -r library package; do
  grep -qF "$library" <<<"$libraries" || missing+=("$package")
done <<'LIST'
libGLU.so.1 libglu1-mesa
libGL.so.1 libgl1
libXrender.so.1 libxrender1
libXcursor.so.1 libxcursor1
libXfixes.so.3 libxfixes3
libXft.so.2 libxft2
libXinerama.so.1 libxinerama1
libfontconfig.so.1 libfontconfig1
libgomp.so.1 libgomp1
LIST
# Without a display, VTK draws through EGL, on Mesa's software renderer.
if [[ ,$extras, =~ ,(3d|dev), ]]; then
  grep -qF libEGL.so.1 <<<"$libraries" && grep -qF libEGL_mesa.so.0 <<<"$libraries" ||
    missing+=(libegl1 libegl-mesa0 libgl1-mesa-dri)
fi
echo '#include <stdio.h>' | cc -E - >/dev/null 2>&1 || missing+=(gcc libc6-dev)
[ ${#missing[@]} = 0 ] || install_packages "${missing[@]}"

if ! new_enough .venv/bin/python || [ ! -x .venv/bin/pip ]; then
  python=$(find_python)
  headers='import os, sysconfig; assert os.path.exists(sysconfig.get_path("include") + "/Python.h")'
  if ! "$python" -c "import ensurepip; $headers" 2>/dev/null; then
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    install_packages "python$version-venv" "python$version-dev" ca-certificates
  fi
  "$python" -m venv --clear .venv
fi
.venv/bin/pip install --quiet --constraint constraints.txt --editable ".[$extras]"
