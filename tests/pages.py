"""Runs the examples on a page of the manual, as its reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

from support import python, write


def blocks(page):
    """The language, the file name if it has one, and the text of each."""
    return re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', page.read_text(), re.S)


def run_python(page, folder):
    """The blocks without a file name, as one program. A warning is an error."""
    program = "\n".join(text for kind, name, text in blocks(page) if kind == "python" and not name)
    if program:
        done = python("-W", "error::UserWarning", write(folder / "page.py", program), cwd=folder)
        assert done.returncode == 0, done.stderr


def run_commands(page, folder):
    """The shell's blocks, once those with a file name are saved. Gives what they print."""
    for _, name, text in blocks(page):
        if name:
            write(folder / name, text)
    script = "\n".join(text for kind, _, text in blocks(page) if kind == "sh")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "DISPLAY": ""}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True,
        stdin=subprocess.DEVNULL, timeout=240,
    )  # fmt: skip
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    return done.stdout
