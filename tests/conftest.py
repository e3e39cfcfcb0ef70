import inspect
import re
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share, with a space and an accent in its name."""
    path = tmp_path / "mes données"
    path.mkdir()
    return Path(MPI.COMM_WORLD.bcast(path))


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what `make test` leaves out")


def quick(items):
    """Without the slow tests; and on several ranks, only the middle case of each test."""
    items = [item for item in items if not item.get_closest_marker("slow")]
    if MPI.COMM_WORLD.size == 1:
        return items
    cases = {}
    for item in items:
        if item.get_closest_marker("parallel") and not item.get_closest_marker("one_rank"):
            cases.setdefault(item.function, []).append(item)
    return [own[len(own) // 2] for own in cases.values()]


def pytest_collection_modifyitems(config, items):
    """Ranks that wait for each other spin, so the tests that start them do not run side by side."""
    for item in items:
        ranks = item.callspec.params.get("ranks") if hasattr(item, "callspec") else None
        if ranks != 1 and re.search(r"ranks=|MPIRUN|\bdemo\(", inspect.getsource(item.function)):
            item.add_marker(pytest.mark.launches)
    if config.getoption("--quick"):
        items[:] = quick(items)


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
