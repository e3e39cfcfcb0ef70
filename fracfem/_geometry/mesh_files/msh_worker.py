"""A script that reads one mesh file with Gmsh and saves its arrays: msh_worker.py IN OUT.

It runs as a process of its own because a damaged file can crash Gmsh or exhaust the memory.
"""

import resource
import sys
from pathlib import Path
from typing import Any

# The memory that Gmsh may take, with ample room for any sound file.
_BASE_BYTES, _BYTES_PER_FILE_BYTE = 2**30, 40


def read(source: str) -> dict[str, Any]:
    import gmsh
    import numpy as np

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.IgnorePeriodicity", 1)
    # A false count in the file must fail at once, not fill the machine.
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) if sys.platform == "linux" else 0
    if in_use:
        room = _BASE_BYTES + _BYTES_PER_FILE_BYTE * Path(source).stat().st_size
        allowed = in_use * resource.getpagesize() + room
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (allowed if hard < 0 else min(allowed, hard), hard))
    gmsh.merge(source)
    mesh = gmsh.model.mesh
    tags, x, _ = mesh.getNodes(returnParametricCoord=False)
    arrays = {"tags": tags, "x": x.reshape(-1, 3)}
    blocks: list[int] = []
    for dimension, entity in gmsh.model.getEntities():
        groups = gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
        for code, elements, nodes in zip(*mesh.getElements(dimension, entity)):
            arrays[f"nodes{len(blocks)}"] = nodes.reshape(len(elements), -1)
            arrays[f"groups{len(blocks)}"] = np.abs(np.array(groups, int))
            blocks.append(code)
    for code in set(blocks):
        name, dimension, order, count, local, _ = mesh.getElementProperties(code)
        arrays[f"name{code}"], arrays[f"order{code}"] = name.split()[0].lower(), order
        arrays[f"local{code}"] = np.reshape(local, (count, -1))[:, :dimension]
    return arrays | {"blocks": np.array(blocks, int)}


if __name__ == "__main__":
    import numpy

    try:
        numpy.savez(sys.argv[2], **read(sys.argv[1]))
    except Exception as error:
        sys.exit(ascii(str(error))[1:-1])
