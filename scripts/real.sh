#!/usr/bin/env bash
# Makes .venv/real, in which DOLFINx and PETSc have real scalars and all else comes from .venv.
# The real and complex wheels overwrite each other, so they cannot share an environment.
set -euo pipefail
cd "$(dirname "$0")/.."

packages() { "$1/bin/python" -c 'import site; print(site.getsitepackages()[0])'; }

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "real: there is no DOLFINx wheel for $(uname -sm), so .venv/real will only stand for .venv" >&2
    mkdir -p .venv/real && ln -sfn ../bin .venv/real/bin
    exit
fi
.venv/bin/python -m venv --without-pip .venv/real
.venv/bin/python -m pip --python .venv/real/bin/python install --quiet --no-compile 'dolfinx-solver-real==0.11.*'
# A path that a .pth file adds comes after the environment's own, so the real wheel is found first.
echo "import site; site.addsitedir('$(packages .venv)')" >"$(packages .venv/real)/rest.pth"
printf '#!/bin/sh\nexec "%s" -m fracfem "$@"\n' "$PWD/.venv/real/bin/python" >.venv/real/bin/fracfem
chmod +x .venv/real/bin/fracfem
.venv/real/bin/python -c 'from fracfem._linear.options import COMPLEX; assert not COMPLEX'
