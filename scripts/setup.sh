#!/usr/bin/env bash
# Makes .venv with everything that fracfem needs. PYTHON=/path/to/python picks the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { printf 'setup: %s\n' "$*" >&2; exit 1; }
recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() { "$1" -B -c 'from fracfem import _stack; _stack.require_dolfinx()' 2>/dev/null; }
CONDA='use conda: conda env create -f environment.yml && conda activate fracfem && make demo'

install() {
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get)
    command -v apt-get >/dev/null ||
        fail "install your system's counterparts of these Debian packages, then try again: $*"
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2>/dev/null || fail "run this, then try again: sudo apt-get install $*"
        command=(sudo "${command[@]}")
    fi
    echo "setup: installing $*"
    "${command[@]}" update -qq || true  # one stale source should not stop the rest
    "${command[@]}" install -y -qq --no-install-recommends "$@" >/dev/null
}

find_python() {
    local candidate
    # A pyenv shim can exist and still fail, so its real interpreters are tried too.
    for candidate in python3 python python3.12 python3.13 python3.14 \
        "$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")"/versions/3.1[2-9]*/bin/python; do
        if recent "$candidate"; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
}

python=${PYTHON:-$(find_python)}
if [ -z "$python" ] && ! command -v python3 >/dev/null; then
    install python3
    python=$(find_python)
fi
recent "${python:-false}" || fail "no Python 3.12 or later was found; set PYTHON to one, or $CONDA"

if compgen -G '.venv/lib/*/site-packages/host.pth' >/dev/null && has_dolfinx .venv/bin/python; then
    .venv/bin/python -m pip install --quiet --editable '.[dev]'
elif [ "$("$python" -c 'import sys; print(sys.prefix)')" != "$PWD/.venv" ] && has_dolfinx "$python"; then
    echo "setup: using the DOLFINx that $python has"
    "$python" -m venv .venv
    # Unlike --system-site-packages, this also reaches into another virtual environment.
    "$python" -c 'import site; print("import site;", *(f"site.addsitedir({p!r});" for p in site.getsitepackages()))' \
        >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/host.pth"
    # mpi4py's wheel looks for MPI in the running environment.
    find "$("$python" -c 'import sys; print(sys.prefix)')/lib" -maxdepth 1 \
        \( -name 'libmpi.so*' -o -name mpich \) -exec ln -sf {} .venv/lib/ \;
    launcher=$(PATH="$(dirname "$python"):$PATH" command -v mpirun) || fail "that DOLFINx has no mpirun on PATH"
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >.venv/bin/mpirun.new
    chmod +x .venv/bin/mpirun.new && mv .venv/bin/mpirun.new .venv/bin/mpirun
    .venv/bin/python -m pip install --quiet --editable '.[dev]'
    .venv/bin/python -c 'import gmsh' 2>/dev/null || .venv/bin/python -m pip install --quiet gmsh
else
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "there is no DOLFINx wheel for $(uname -sm); $CONDA"
    "$python" -c 'import platform, sys; name, v = platform.libc_ver()
sys.exit(name != "glibc" or tuple(map(int, v.split(".")[:2])) < (2, 34))' ||
        fail "the DOLFINx wheel needs glibc 2.34 or later; $CONDA"
    missing=()
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    libraries=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
    for pair in libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libEGL.so.1:libegl1 \
        libEGL_mesa.so.0:libgl1-mesa-dri libXrender.so.1:libxrender1 libXcursor.so.1:libxcursor1 \
        libXft.so.2:libxft2 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1; do
        grep -qF "${pair%:*}" <<<"$libraries" || missing+=("${pair#*:}")
    done
    echo '#include <math.h>' | gcc -E - >/dev/null 2>&1 || missing+=(gcc libc6-dev)
    "$python" -c 'import ensurepip' 2>/dev/null || missing+=("python$version-venv")
    [ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        missing+=("python$version-dev")
    [ ${#missing[@]} = 0 ] || install "${missing[@]}"
    recent .venv/bin/python && [ -x .venv/bin/pip ] || "$python" -m venv --clear .venv
    echo "setup: installing DOLFINx, PETSc, MPI, Gmsh and pyvista into .venv"
    .venv/bin/python -m pip install --quiet --no-compile --editable '.[fenicsx,dev]'
    # pip would use one core, and include the libraries' own tests. Some templates do not compile.
    .venv/bin/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
fi
# Where PYTHONDONTWRITEBYTECODE is set, as in many containers, each command would compile it anew.
.venv/bin/python -m compileall -q fracfem
.venv/bin/python -c 'from fracfem import _stack; _stack.require_dolfinx(); _stack.load_gmsh()'
