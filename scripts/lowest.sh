#!/usr/bin/env bash
# Runs the tests with each direct dependency at the lower bound that pyproject.toml declares.
# The arguments go to pytest. LOWEST_VENV is the environment's folder, and PYTHON its interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${LOWEST_VENV:-.venv/lowest}
[ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
venv=$(cd "$venv" && pwd)

"$venv/bin/python" - >"$venv/lowest.txt" <<'PYTHON'
import re
import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
requirements = list(project["dependencies"])
for extra, others in project["optional-dependencies"].items():
    if extra != "dev":  # users do not need the tools, so these may be new
        requirements += others
for requirement in requirements:
    if not re.search("[>=]=", requirement):
        sys.exit(f"lowest: give {requirement} a lower bound in pyproject.toml")
    print(requirement.replace(">=", "=="))
PYTHON

# What these depend on is left to pip, which takes the newest, as it does for users.
"$venv/bin/python" -m pip install --quiet --prefer-binary --requirement "$venv/lowest.txt" --editable '.[dev]'
cat "$venv/lowest.txt"
# Compiled forms depend on cffi's version, which may differ from that of other environments.
export PATH="$venv/bin:$PATH" XDG_CACHE_HOME="$venv/cache"
exec python -m pytest -q "$@"
