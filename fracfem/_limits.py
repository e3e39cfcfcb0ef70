"""Size limits, each of which an environment variable raises."""

import os

from fracfem._errors import InputError

# These stop a slip, such as a tiny h, before it takes all the memory or runs for days.
_DEFAULTS = {
    "unknowns": 2e7,
    "degree": 10,
    "times": 1e6,
    "probes": 1e5,
    "vertices": 1e5,
    "mesh_bytes": 2e9,
    "text_bytes": 1e8,
    "workbook_bytes": 1e8,  # unpacked
    "workbook_cells": 5e6,  # with the empty ones between them, which take no room in the file
    "expression_length": 2e4,
    "time_panels": 5e5,
    "tolerance_unknowns": 6e5,
}


def variable(name: str) -> str:
    return f"FRACFEM_MAX_{name.upper()}"


def limit(name: str) -> float:
    text = os.environ.get(variable(name))
    if text is None:
        if name == "memory_bytes":
            return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        return _DEFAULTS[name]
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{variable(name)}: must be a positive number, not {text!r}")


def enforce(name: str, size: float, key: str, fix: str) -> None:
    """Refuse a request whose `size` is past the limit called `name`."""
    if size > limit(name):
        raise InputError(
            f"{key}: too large: {name.replace('_', ' ')} would be {size:.3g}, and the limit is "
            f"{limit(name):.3g}; {fix}, or raise the limit with {variable(name)}"
        )
