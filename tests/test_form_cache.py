"""The cache of compiled forms, after damage and beside other runs."""

import os
import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import fracfem as ff
from fracfem._space import jit

MESH = dolfinx.mesh.create_interval(MPI.COMM_SELF, 2, [0, 3])
X = ufl.SpatialCoordinate(MESH)[0]


def integral():
    form = jit.compiled(MPI.COMM_SELF, dolfinx.fem.form, X * ufl.dx, dtype=np.float64)
    return dolfinx.fem.assemble_scalar(form)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    home = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        integral()
    (entry,) = (home / "fracfem").iterdir()
    return entry


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fracfem"


@pytest.fixture
def compilations(original, monkeypatch):
    """The folders compiled into. Copying the original stands in for the slow compiler."""
    folders = []

    def copy(code, options, folder):
        folders.append(shutil.copytree(original, folder))

    monkeypatch.setattr(jit, "_compile", copy)
    return folders


DAMAGE = {
    "lost": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: os.truncate(path, path.stat().st_size // 2),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize(
    ("patterns", "damage"),
    [(pattern, "lost") for pattern in ("*.c", "*.cached", "*.c *.so", "*")]
    + [(pattern, damage) for pattern in ("*.so", "checksum") for damage in DAMAGE],
)
def test_a_damaged_entry_is_compiled_again_once(original, cache, compilations, patterns, damage):
    entry = shutil.copytree(original, cache / original.name)
    for pattern in patterns.split():
        for path in list(entry.glob(pattern)):
            DAMAGE[damage](path)
    assert [integral(), integral()] == pytest.approx([4.5, 4.5])
    assert len(compilations) == 1


def test_the_slower_of_two_runs_uses_the_others_entry(original, cache, monkeypatch):
    def overtaken(code, options, folder):
        shutil.copytree(original, folder)
        shutil.copytree(original, cache / original.name)

    monkeypatch.setattr(jit, "_compile", overtaken)
    assert integral() == pytest.approx(4.5)
    assert os.listdir(cache) == [original.name]


def test_only_long_abandoned_compilations_are_removed(cache, compilations):
    old, running = cache / "unfinished-old", cache / "unfinished-running"
    old.mkdir(parents=True)
    running.mkdir()
    os.utime(old, (0, 0))
    assert integral() == pytest.approx(4.5)
    assert running.exists() and not old.exists()


def test_dolfinx_finds_what_was_compiled_for_it(original, cache):
    """Otherwise it would compile a second library inside the finished entry."""
    middle = jit.compiled(
        MPI.COMM_SELF, dolfinx.fem.Expression, X, np.array([[0.5]]), dtype=np.float64
    )
    assert middle.eval(MESH, np.arange(2, dtype=np.int32)).ravel() == pytest.approx([0.75, 2.25])
    assert len(list(cache.glob("*/*.so"))) == len(list(original.glob("*.so"))) == 1


def test_a_cache_that_cannot_be_written(cache):
    cache.write_text("a file in its place")
    with pytest.raises(ff.SetupError, match="XDG_CACHE_HOME"):
        integral()
