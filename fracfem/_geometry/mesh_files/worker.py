"""The reader's process, which reads one mesh file and saves its arrays: worker FORMAT IN OUT."""

import importlib
import json
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fracfem import _limits
from fracfem._errors import InputError

_MODULES = {"MSH": "msh_worker", "XDMF": "xdmf", "MED": "med", "VTU": "vtu"}
# The memory that a reader may take, with ample room for any sound file. Compressed data can
# be far larger than their file, so their room follows the size limit.
_BASE_BYTES, _BYTES_PER_FILE_BYTE, _COPIES = 2**30, 40, 4


def _limit_memory(room: float) -> None:
    """A false count in the file must fail at once, not fill the machine."""
    if sys.platform == "linux" and room < sys.maxsize / 2:
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        allowed, hard = in_use + int(room), resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (allowed if hard < 0 else min(allowed, hard), hard))


def _read(form: str, source: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Notes and arrays."""
    try:
        reader = importlib.import_module(f"{__package__}.{_MODULES[form]}")
        unpacked = 0 if form == "MSH" else _COPIES * _limits.limit("mesh_bytes")
        _limit_memory(_BASE_BYTES + _BYTES_PER_FILE_BYTE * source.stat().st_size + unpacked)
        x, blocks = reader.read(source)
    except InputError as error:
        return {"refusal": str(error)}, {}
    except ImportError as error:
        return {"missing": str(error)}, {}
    arrays = {"x": x}
    for i, block in enumerate(blocks):
        arrays |= {f"local{i}": block.local, f"nodes{i}": block.nodes}
    return {"blocks": [(b.kind, b.order, sorted(b.groups)) for b in blocks]}, arrays


def main(form: str, source: str, target: str) -> None:
    try:
        notes, arrays = _read(form, Path(source))
        partial = Path(target).with_name("partial.npz")
        np.savez(partial, notes=json.dumps(notes), **arrays)
        partial.rename(target)
    except Exception as error:  # whatever the library raises, the parent reports the damage
        sys.exit(ascii(str(error) or type(error).__name__)[1:-1])


if __name__ == "__main__":
    main(*sys.argv[1:])
