"""Shift-and-invert Lanczos in NGSolve, in real arithmetic, with its threaded Cholesky solver."""

import json
from functools import partial
from typing import Any

import lanczos
import ngsolve as ng
import numpy as np
import work
from netgen import meshing

asked = work.request()
arrays = np.load(asked["arrays"])
raw = meshing.Mesh(dim=2)
raw.AddPoints(np.c_[arrays["points"], np.zeros(len(arrays["points"]))])
raw.AddElements(
    dim=2, index=raw.AddRegion("domain", dim=2), data=arrays["cells"].astype(np.int32), base=0
)
raw.AddElements(
    dim=1, index=raw.AddRegion("fixed", dim=1), data=arrays["fixed"].astype(np.int32), base=0
)
mesh, initial = ng.Mesh(raw), arrays["initial"]
ng.SetNumThreads(asked["cores"])


def run(pole: float) -> Any:
    V = ng.H1(mesh, order=1, dirichlet="fixed")
    u, v = V.TnT()
    M = ng.BilinearForm(u * v * ng.dx, symmetric=True).Assemble().mat
    shifted = (work.K * ng.grad(u) * ng.grad(v) + pole * u * v) * ng.dx
    A = ng.BilinearForm(shifted, symmetric=True).Assemble().mat
    inverse = A.Inverse(V.FreeDofs(), inverse="sparsecholesky")
    field, image = ng.GridFunction(V), M.CreateColVector()
    points = [mesh(*point) for point in work.PROBES]

    def apply(matrix: Any, x: Any) -> Any:
        field.vec.FV().NumPy()[:] = x
        image.data = matrix * field.vec
        return image.FV().NumPy().copy()

    def observe(x: Any) -> Any:
        field.vec.FV().NumPy()[:] = x
        return [volumes @ x, *map(field, points)]

    volumes = apply(M, 1)
    operations = lanczos.Operations(lambda b, _: apply(inverse, b), partial(apply, M), observe)
    return lanczos.solve(operations, apply(M, initial), asked | {"pole": pole})


with ng.TaskManager():
    print(json.dumps(work.timed(lambda: [*map(run, asked["poles"])], asked["repeats"])))
