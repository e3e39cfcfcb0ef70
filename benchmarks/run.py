"""`make bench`: writes the raw timings, the tables of docs/performance.md, and its charts."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import scale
import speed
from timings import HERE, Bench


def script(name: str, *options: str) -> str:
    return subprocess.run(
        [sys.executable, HERE / name, *options], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def features(_: Bench) -> Iterator[str]:
    yield script("features.py")


def fits(_: Bench) -> Iterator[str]:
    yield script("fits.py")


def adepy(_: Bench) -> Iterator[str]:
    yield script("against_adepy.py")


def pycaputo(_: Bench) -> Iterator[str]:
    yield script("against_pycaputo.py")


def plume(bench: Bench) -> Iterator[str]:
    unknowns = max(10_000, round(200_000 * 4.0 ** (bench.level - 8)))  # cell Peclet stays below 1
    command = [sys.executable, HERE / "plume.py", "--unknowns", str(unknowns)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield from (line.rstrip("\n") for line in process.stdout)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def allen_cahn(bench: Bench) -> Iterator[str]:
    unknowns = max(5000, round(50_000 * 4.0 ** (bench.level - 8)))  # fewer miss the phases' borders
    yield script("allen_cahn.py", "--unknowns", str(unknowns), "--out", str(bench.out))


def libraries(_: Bench) -> Iterator[str]:
    yield script("by_hand.py")


SPEED = speed.release, speed.baselines, speed.poisson, speed.meshing, speed.stepping, speed.chart
OTHERS = features, fits, adepy, pycaputo, plume, allen_cahn, libraries
PARTS = {part.__name__: part for part in (*SPEED, scale.sizes, scale.cluster, *OTHERS)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; else all")
parser.add_argument("--level", type=int, default=8, help="h = 2^-level; 7 is a quicker trial")
parser.add_argument("--out", type=Path, default=Path("output"))
parser.add_argument(
    "--resume", action="store_true", help="go on from benchmarks.json; same code only"
)
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(sorted(unknown))}")
args.out.mkdir(parents=True, exist_ok=True)
bench = Bench(args.out, args.level)
if args.resume:
    bench.resume()
with (args.out / "benchmarks.md").open("w") as report:
    for name in args.parts or PARTS:
        for stream in (sys.stdout, report):
            print(f"\n## {name}\n", file=stream)
        for line in PARTS[name](bench):
            for stream in (sys.stdout, report):
                print(line, file=stream, flush=True)
