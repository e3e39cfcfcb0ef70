"""Compares fracfem with AdePy's analytical solutions for solute transport.

    python -m venv .venv/adepy && .venv/adepy/bin/python -m pip install adepy
    python benchmarks/against_adepy.py [--adepy PYTHON] [WORD ...]

AdePy needs Numba and LLVM, so it runs in an environment of its own. Words choose the cases whose
names hold one of them. The columns are also compared with the closed forms of columns.py, which
shows who is right where the two programs differ. It exits with 1 if fracfem is off.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from columns import Column, Layer

import fracfem as ff

# Reads a function's name, its arguments and some points, and prints [time, point].
_EVALUATE = """
import json, sys
import adepy.uniform, numpy as np
name, arguments, points, times = json.load(sys.stdin)
function = getattr(adepy.uniform, name)
values = [function(1.0, *point, np.array(times), **arguments) for point in points]
print(json.dumps(np.transpose(values).tolist()))
"""
# AdePy's multiprocess model inverts its transform by de Hoog's method, with a fixed target of 1e-4.
_DE_HOOG = 2e-4

# Metres and days. The pore velocity and the dispersivities along and across the flow.
V, AL, AT = 0.5, 0.6, 0.15
POROSITY = 0.3


@dataclass(frozen=True)
class Case:
    name: str
    function: str
    arguments: dict[str, Any]
    problem: ff.Problem
    points: list[list[float]]
    times: tuple[float, ...]
    tolerance: float
    column: Column | None = None  # a second reference
    accuracy: float = 0  # AdePy's own
    mesh: dict[str, float] | None = None  # then the tolerance only judges the answer


def columns() -> Iterator[Case]:
    """A semi-infinite column is one whose outlet the solute does not reach."""
    length, probes = 12.0, (1.0, 4.0, 8.0, 12.0)
    inlets = {"1": ("first", {"value": 1.0}), "3": ("third", {"total_flux": V})}
    for function, kind, end in (("finite", "finite", length), ("seminf", "semi-infinite", 100.0)):
        for number, (order, inlet) in inlets.items():
            for label, R, decay in (
                ("", 1, 0),
                (", R = 2.5", 2.5, 0),
                (", R = 2.5, decay", 2.5, 0.02),
            ):
                times = tuple(R * t for t in (4.0, 12.0, 24.0, 40.0))
                layers = (Layer(0, end, AL * V, R, 0),)
                column = Column(layers, V, inlet, {"flux": 0}, times, probes, reaction=decay * R)
                arguments = {"v": V, "al": AL, "R": R, "lamb": decay}
                yield Case(
                    f"{kind} column, {order}-type inlet{label}",
                    function + number,
                    arguments | ({"L": length} if function == "finite" else {}),
                    column.problem(),
                    column.points,
                    times,
                    1e-8,
                    column,
                )


def nonequilibrium() -> Iterator[Case]:
    """Mobile and immobile water, each with equilibrium and kinetic sorption, and one decay rate."""
    density, mobile, contact, exchange, decay = 1.6, 0.7, 0.6, 0.02, 0.005
    sorption = {"fm": 0.5, "km": 0.3, "km2": 0.1, "fim": 0.4, "kim": 0.2, "kim2": 0.05}

    def storage(water: float, solid: float, region: str) -> str:
        instant, partition, rate = (
            sorption[key] for key in (f"f{region}", f"k{region}", f"k{region}2")
        )
        sorbed = f"{instant} + {(1 - instant) * rate} / (s + {decay + rate})"
        return f"(s + {decay}) * ({water * POROSITY} + {solid * density * partition} * ({sorbed}))"

    moving, still = storage(mobile, contact, "m"), storage(1 - mobile, 1 - contact, "im")
    flow, length = V * mobile * POROSITY, 12.0
    arguments = {"v": V, "al": AL, "n": POROSITY, "rhob": density, "L": length, "domain": 2}
    arguments |= {"phi": mobile, "f": contact, "alfa": exchange, "lamb": decay, **sorption}
    inlets = (("first", "dirichlet", ff.Dirichlet(1)), ("third", "cauchy", ff.TotalFlux(flow)))
    for order, word, inlet in inlets:
        problem = ff.Problem(
            ff.interval(0, length),
            memory=f"{moving} + {exchange} * {still} / ({still} + {exchange})",
            velocity=[flow],
            diffusivity=AL * flow,
            boundary={"left": inlet, "right": ff.Neumann(0)},
        )
        yield Case(
            f"multiprocess nonequilibrium, {order}-type inlet",
            "mpne",
            arguments | {"inflowbc": word},
            problem,
            [[1.0], [4.0], [8.0], [12.0]],
            (10.0, 30.0, 80.0, 200.0),
            1e-8,
            accuracy=_DE_HOOG,
        )


def plumes() -> Iterator[Case]:
    """The open sides lie so far from the probes that they are not felt."""
    R, decay, times = 1.5, 0.01, (10.0, 30.0)
    arguments = {"v": V, "al": AL, "ah": AT, "R": R, "lamb": decay}
    aquifer = {"alpha": 1, "capacity": R, "reaction": decay * R}
    plane = {"velocity": [V, 0], "diffusivity": np.diag([AL * V, AT * V]), **aquifer}

    outline = [[0, 0], [24, 0], [24, 10], [0, 10], [0, 5], [0, 2]]
    domain = ff.polygon(outline, sides=["open", "open", "open", "clean", "spill", "clean"])
    boundary = {"spill": ff.Dirichlet(1), "clean": ff.Dirichlet(0), "open": ff.Neumann(0)}
    yield Case(
        "2D strip source, R = 1.5, decay",
        "stripf",
        arguments | {"y1": 2, "y2": 5, "w": 10, "nterm": 400},
        ff.Problem(domain, boundary=boundary, **plane),
        [[2.0, 3.5], [4.0, 5.5], [8.0, 1.0], [10.0, 4.0]],
        times,
        1e-3,
    )

    well = [{"at": [0, 0], "rate": 1 / POROSITY}]
    domain, boundary = ff.rectangle([-8, -10], [24, 10]), {"default": ff.Neumann(0)}
    yield Case(
        "2D point source, R = 1.5, decay",
        "point2",
        arguments | {"n": POROSITY, "Qa": 1, "xc": 0, "yc": 0, "order": 400},
        ff.Problem(domain, boundary=boundary, point_sources=well, **plane),
        [[-1.0, 0.5], [2.0, 0.0], [4.0, 1.5], [10.0, -1.0]],
        times,
        1e-3,
    )


def patch() -> Iterator[Case]:
    """A patch in a corner of the inflow face.

    Its edges lie on those of the cells, and get the mean of the values on their two sides.
    """
    R, decay = 1.5, 0.01
    inside = "(1 + tanh(1e6 * (2 - y))) * (1 + tanh(1e6 * (1 - z))) / 4"
    problem = ff.Problem(
        ff.box([0, 0, 0], [12, 4, 2]),
        alpha=1,
        capacity=R,
        reaction=decay * R,
        velocity=[V, 0, 0],
        diffusivity=np.diag([AL * V, AT * V, AT * V]),
        boundary={"left": ff.Dirichlet(inside), "default": ff.Neumann(0)},
    )
    arguments = {"v": V, "al": AL, "ah": AT, "av": AT, "R": R, "lamb": decay, "w": 4, "h": 2}
    yield Case(
        "3D patch source, R = 1.5, decay",
        "patchf",
        arguments | {"y1": 0, "y2": 2, "z1": 0, "z2": 1},
        problem,
        [[2.0, 1.0, 0.5], [3.0, 2.5, 0.5], [5.0, 1.0, 1.5]],
        (10.0, 20.0),
        1e-2,
        mesh={"h": 0.5, "degree": 2},
    )


def theirs(python: Path, case: Case) -> np.ndarray:
    request = json.dumps([case.function, case.arguments, case.points, case.times])
    command = [str(python), "-c", _EVALUATE]
    return np.array(json.loads(subprocess.check_output(command, input=request, text=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(sys.executable).parents[1] / "adepy/bin/python"
    parser.add_argument("--adepy", type=Path, default=default, help="a Python that has adepy")
    parser.add_argument("words", nargs="*")
    args = parser.parse_args()
    if not args.adepy.exists():
        parser.error(f"{args.adepy} is missing; install adepy there, or give --adepy")
    warnings.simplefilter("always", ff.AccuracyWarning)
    print("| case | tolerance | from AdePy | from the closed form | s |\n" + "|---" * 5 + "|")
    off = False
    for case in (*columns(), *nonequilibrium(), *plumes(), *patch()):
        if args.words and not any(word in case.name for word in args.words):
            continue
        references = [theirs(args.adepy, case)]
        if case.column:
            references.append(case.column.exact[:, : len(case.points)].astype(float))
        start = time.perf_counter()
        options = case.mesh or {"tolerance": case.tolerance}
        own = ff.solve(case.problem, case.times, probes=case.points, **options)
        seconds, scale = time.perf_counter() - start, np.ptp(np.r_[0, own.probes.ravel()])
        differences = [np.abs(own.probes - values).max() / scale for values in references]
        off |= not differences[-1] <= case.tolerance + case.accuracy
        cells = [*(f"{d:.0e}" for d in (case.tolerance, *differences)), ""][:3]
        print(f"| {case.name} | {' | '.join(cells)} | {seconds:.1f} |", flush=True)
    sys.exit(off)


if __name__ == "__main__":
    main()
