"""Faults end every rank, harm no earlier result and leave the next run working."""

import os
import signal
import subprocess
import time

import pytest
from support import PROBLEM, ROOT, cli, command, document, python, slow, solve_file, write

import fracfem as ff

ranks = pytest.mark.parametrize("ranks", [1, 2])


def refused(done, cause):
    assert done.returncode == 2
    assert done.stdout == "" and "Traceback" not in done.stderr
    assert done.stderr.count("error: ") == 1 and cause in done.stderr


@ranks
def test_a_missing_or_truncated_mesh(folder, ranks):
    path = write(
        folder / "p.toml",
        PROBLEM.replace('shape = "lshape"', 'file = "m.msh"').replace("h = 0.3", ""),
    )
    refused(cli("solve", path, "--json", ranks=ranks), "p.toml: file: m.msh: cannot be read")
    write(folder / "m.msh", (ROOT / "meshes/lshape.msh").read_text()[:5000])
    refused(cli("solve", path, "--json", ranks=ranks), "truncated")


@ranks
def test_an_unwritable_folder_is_found_before_solving(folder, ranks):
    path = write(
        folder / "p.toml", PROBLEM.replace("[-0.5, 0.5]", "[9, 9]")
    )  # solving would fail too
    refused(cli("solve", path, "--out", path / "out", ranks=ranks), "cannot write")


@pytest.mark.parallel
@pytest.mark.parametrize("key", ["initial", "source", "diffusivity", "value", "flux", "exact"])
@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: float("nan"), lambda: None, lambda: 1j])
def test_a_callable_that_fails_on_one_rank_raises_on_all(key, fault):
    from mpi4py import MPI

    def steady(x):
        return fault() if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else 1

    data = {"alpha": 1, "boundary": {"default": {"value": 0}}}
    given = steady if key in ("initial", "diffusivity", "flux") else lambda x, t: steady(x)
    data |= {"boundary": {"default": {key: given}}} if key in ("value", "flux") else {key: given}
    exact = data.pop("exact", None)
    with pytest.raises(ff.InputError, match=key):
        ff.solve(ff.Problem(ff.lshape(), **data), [1], h=0.5, exact=exact)


def test_an_uncaught_error_on_one_rank_ends_the_others(folder):
    program = """
import fracfem as ff
from fracfem import paper
from mpi4py import MPI
model = ff.Model(paper.example2()[0], h=0.5)
assert MPI.COMM_WORLD.rank == 0, "only here"
model.solve([1])
"""
    done = python(write(folder / "p.py", program), ranks=2)
    assert done.returncode != 0 and "only here" in done.stderr


def start(*arguments, ranks, env=None):
    return subprocess.Popen(
        command("-m", "fracfem", *arguments, ranks=ranks),
        env=os.environ | (env or {}),
        start_new_session=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def interrupt(process, ready, kind):
    """Signal the process as soon as `ready` holds, and wait for all its ranks to end."""
    while not ready():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    os.killpg(process.pid, kind)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    return errors


@ranks
@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_while_writing(folder, ranks, kind):
    out, path = folder / "out", write(folder / "p.toml", PROBLEM)
    problem, options = ff.read_problem(path)
    earlier = ff.solve(problem, **options)
    earlier.save(out)
    files = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    long = write(
        folder / "q.toml", PROBLEM.replace("[1, 0.01]", "{ from = 1, to = 2, count = 20000 }")
    )
    process = start("solve", long, "--out", out, "--frames", 20000, ranks=ranks)
    assert "Traceback" not in interrupt(
        process, lambda: list(out.glob(".unfinished-*/*/u000001.vtu")), kind
    )
    assert all(file.read_bytes() == contents for file, contents in files.items())
    assert ff.load(out).as_dict() == earlier.as_dict()
    earlier.save(out, frames=1)
    assert len(list(out.glob("frames-*/*"))) == 1


@pytest.mark.parametrize("ranks", [1, slow(2)])
@pytest.mark.slow
def test_a_kill_during_form_compilation(folder, ranks):
    path, env = write(folder / "p.toml", PROBLEM), {"XDG_CACHE_HOME": str(folder)}
    stuck = write(folder / "cc", "#!/bin/sh\nexec sleep 5\n")
    stuck.chmod(0o755)
    process = start(
        "solve", path, ranks=ranks, env=env | {"CC": "cc", "PATH": f"{folder}:{os.environ['PATH']}"}
    )
    interrupt(process, lambda: list(folder.glob("fracfem/*/*.c")), signal.SIGKILL)
    assert not list(folder.glob("fracfem/*/*.cached"))
    again = document(cli("solve", path, "--json", ranks=ranks, env=env))
    assert again["total"] == pytest.approx(solve_file(path).total, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_many_solves_leak_neither_memory_nor_communicators(ranks):
    """benchmarks/leaks.py runs 3,000; a communicator that leaks shows at once."""
    result = document(python(ROOT / "benchmarks/leaks.py", 100, ranks=ranks))
    assert result["communicators_lost"] <= 0
    assert result["objects_gained"] < 20  # one for each of the 20 solves by EachNode
    assert result["megabytes_gained"] < 2  # 20 kB a solve; the first hundred alone take 1.2 MB


def test_an_error_on_one_rank_of_a_group_does_not_leave_the_group_waiting(folder):
    program = """
import fracfem as ff
from fracfem import paper
from fracfem._linear.petsc import PetscSolver
from mpi4py import MPI
def fail(*_):
    raise MemoryError("only here")
if MPI.COMM_WORLD.rank == 1:
    PetscSolver.solve = fail
ff.solve(paper.example2()[0], [1], h=0.5, solver=ff.EachNode(groups=1))
"""
    done = python(write(folder / "p.py", program), ranks=2)
    assert done.returncode != 0 and "only here" in done.stderr
