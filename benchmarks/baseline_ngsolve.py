"""The contour sum in NGSolve, with its threaded Cholesky solver and the analysis reused."""

import json
from typing import Any

import ngsolve as ng
import numpy as np
import work
from netgen import meshing

asked = work.request()
job, arrays = work.JOBS[asked["job"]], np.load(asked["arrays"])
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


def run() -> Any:
    V = ng.H1(mesh, order=1, complex=True, dirichlet="fixed")
    u, v = V.TnT()
    M = ng.BilinearForm(u * v * ng.dx, symmetric=True).Assemble().mat
    S = ng.BilinearForm(work.K * ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
    A, solution = M.CreateMatrix(), ng.GridFunction(V)
    load, volumes = M.CreateColVector(), M.CreateColVector()
    solution.vec.FV().NumPy()[:] = initial
    load.data = M * solution.vec
    solution.vec[:] = 1
    volumes.data = M * solution.vec
    points = [mesh(*point) for point in work.PROBES]
    inverse, results = None, []
    z, weights = work.contour(job.times, asked["nodes"])
    for alpha in job.alphas:
        outputs = []
        for node in z:
            A.AsVector().data = S.AsVector() + complex(node**alpha) * M.AsVector()
            if inverse is None:
                inverse = A.Inverse(V.FreeDofs(), inverse="sparsecholesky")
            else:
                inverse.Update()
            solution.vec.data = inverse * load
            total = volumes.FV().NumPy().real @ solution.vec.FV().NumPy()
            outputs.append(node ** (alpha - 1) * np.array([total, *map(solution, points)]))
        results.append((weights @ outputs).real)
    return results


with ng.TaskManager():
    print(json.dumps(work.timed(run, asked["repeats"])))
