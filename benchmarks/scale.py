"""The parts of `make bench` on large meshes and many ranks."""

import math
from collections.abc import Iterator

from timings import Bench, Timing, head, row, seconds

# The model's cluster, and its job.
LATENCY, BANDWIDTH = 5e-6, 1e9  # seconds for a message, and bytes a second for each rank
NEIGHBOURS, UNKNOWNS = 8, 1e8  # a plane part inside the domain has at most about so many


def _sized(bench: Bench, millions: float) -> float:
    """The h that gives so many unknowns, at the full level."""
    return bench.h * 0.7408 / millions**0.5


def sizes(bench: Bench) -> Iterator[str]:
    """One time, on ten times the unknowns."""
    yield head("build", "ranks", "unknowns", "seconds", "peak memory in all, GB")
    for build, cores in (("complex", 1), ("real", 1), ("real", 2)):
        small, large = (
            bench.time("fracfem", "one", _sized(bench, millions), build, cores)
            for millions in (1, 10)
        )
        yield row(
            build,
            cores,
            f"{small['dofs']:,} and {large['dofs']:,}",
            f"{seconds(small)} and {seconds(large)}: {large['seconds'] / small['seconds']:.1f}×",
            f"{small['gigabytes']:.1f} and {large['gigabytes']:.1f}",
        )
    run = bench.time("fracfem", "one", _sized(bench, 2), cores=4, repeats=1)
    first, *others = run["peaks"]
    yield (
        f"\nOn 4 ranks, with {run['dofs']:,} unknowns, rank 0 takes {first:.2f} GB and the others "
        f"{min(others):.2f} to {max(others):.2f} GB."
    )


def _most(run: Timing, count: str) -> float:
    return max(rank.get(count, 0) for rank in run["ranks"])


def cluster(bench: Bench) -> Iterator[str]:
    """Counts on 1 to 8 ranks, and from them a model of a cluster."""
    runs = {n: bench.time("counts", "one", bench.h, "real", n) for n in (1, 2, 4, 8)}
    yield head("ranks", "V-cycles", "flops in PETSc", "neighbours", "messages", "MB", "collectives")
    for ranks, run in runs.items():
        counts = [_most(run, name) for name in ("cycles", "neighbours", "messages", "collectives")]
        cycles, *others, collectives = (f"{count:,.0f}" for count in counts)
        megabytes = f"{_most(run, 'bytes') / 1e6:.1f}"
        yield row(ranks, cycles, f"{_most(run, 'flops'):.2g}", *others, megabytes, collectives)

    large, eight = bench.time("fracfem", "one", _sized(bench, 10), "real"), runs[8]
    serial = 2 * _most(runs[1], "serial")  # the coarse mesh is at most about twice this one
    overhead = 8 * _most(eight, "flops") / _most(runs[1], "flops")  # more cycles, and imbalance
    # Each factor of 4 in the unknowns adds a level to the four that were counted.
    levels = 1 + math.log(UNKNOWNS / eight["dofs"], 4) / 4
    more = NEIGHBOURS / _most(eight, "neighbours")
    yield f"\nA model of {UNKNOWNS:.0e} unknowns:\n"
    yield head("ranks", "work, s", "serial, s", "communication, s", "in all, s", "GB a rank")
    for ranks in (32, 128, 512, 2048):
        share = UNKNOWNS / ranks / large["dofs"]
        work = large["seconds"] * share * overhead
        border = math.sqrt(UNKNOWNS / ranks / (eight["dofs"] / 8))
        trips = _most(eight, "messages") * more * levels
        trips += _most(eight, "collectives") * 2 * math.log2(ranks)
        talk = LATENCY * trips + _most(eight, "bytes") * more * border / BANDWIDTH
        memory = large["gigabytes"] * share + min(eight["peaks"])
        yield row(ranks, *(f"{x:.2g}" for x in (work, serial, talk, work + serial + talk, memory)))
