"""The wheel, the public names, and messages for broken installations."""

import inspect
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import MPIRUN, PROBLEM, ROOT, cli, document, python, write

import fracfem as ff
from fracfem import paper

PLANE = "holes regions height symmetry"
# Each of these is kept for good: add to the list, and never take from it.
PUBLIC = {
    "AccuracyWarning": "",
    "InputError": "",
    "SetupError": "",
    "SolverError": "",
    "Dirichlet": "value",
    "Neumann": "flux",
    "Robin": "transfer ambient",
    "TotalFlux": "total_flux",
    "Reservoir": "reservoir initial rate alpha memory",
    "Laplace": "transform",
    "Separable": "space time",
    "Switched": "function times",
    "EachNode": "groups petsc_options",
    "Krylov": "multigrid max_vectors petsc_options",
    "Problem": "domain boundary alpha tempering terms density memory diffusivity reaction initial "
    "source form parameters tables capacity point_sources velocity initial_rate",
    "Model": "problem h degree grading solver accuracy nodes projection comm solve",
    "Solution": "times dofs degree total probe_points probes flux error_l2 error_h1 error_estimate "
    "tolerance_met warnings estimates region_totals quantities mesh function error as_dict save "
    "plot animate plot_history",
    "Fit": "parameters standard_errors intervals correlations rms residuals converged warnings "
    "solution columns aic as_dict plot",
    "box": "min max",
    "rectangle": f"min max {PLANE}",
    "disc": f"radius center {PLANE}",
    "interval": "min max regions symmetry",
    "lshape": PLANE,
    "sector": f"degrees radius {PLANE}",
    "polygon": f"vertices sides {PLANE}",
    "mesh_file": "path facets symmetry",
    "tagged_mesh": "mesh facet_tags cell_tags sides regions symmetry",
    "solve": "problem times probes exact tolerance check quantities options",
    "fit": "problem data vary bounds columns probes tolerance quantities options",
    "read_problem": "path",
    "load": "folder comm",
}


def test_the_public_names():
    assert set(ff.__all__) == set(PUBLIC)
    assert paper.__all__ == ["SLOPES", "TABLE", "example1", "example2"]
    for name, expected in PUBLIC.items():
        thing = getattr(ff, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        arguments = [n for n in inspect.signature(thing).parameters if not n.startswith("_")]
        members = {n for n in dir(thing) if not n.startswith("_")}
        assert arguments == expected.split()[: len(arguments)], name
        assert members.union(arguments) == set(expected.split()), name
    modules = {path.stem for path in (ROOT / "fracfem").iterdir() if not path.name.startswith("_")}
    assert modules == {"paper", "py"}


def test_the_wheel_runs_in_a_new_environment_outside_the_checkout(folder):
    """The new environment borrows the large dependencies, but not this checkout."""
    source, home = folder / "source", folder.parent / "env"
    shutil.copytree(ROOT / "fracfem", source / "fracfem")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    assert python("-m", "build", "--wheel", "--no-isolation", source).returncode == 0
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    (wheel,) = (source / "dist").glob("*.whl")
    shutil.move(wheel, folder.parent)
    done = python(
        "-m",
        "pip",
        "--python",
        home / "bin/python",
        "install",
        "--no-deps",
        folder.parent / wheel.name,
    )
    assert done.returncode == 0, done.stderr
    shutil.rmtree(source)
    borrowed = [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    write(next(home.glob("lib/*/site-packages")) / "borrowed.pth", "\n".join(borrowed))
    for library in [
        *Path(sys.prefix, "lib").glob("libmpi*"),
        *Path(sys.prefix, "lib").glob("mpich"),
    ]:
        (home / "lib" / library.name).symlink_to(library)

    def run(*arguments):
        launch = [MPIRUN, "-n", "2", home / "bin/fracfem", *arguments, "--json"]
        return document(
            subprocess.run(launch, capture_output=True, text=True, cwd=folder, timeout=240)
        )

    shutil.copy(ROOT / "meshes/lshape.msh", folder)
    problem = PROBLEM.replace('shape = "lshape"', 'file = "lshape.msh"').replace("h = 0.3", "")
    assert run("solve", write(folder / "p.toml", problem))["total"][0] == pytest.approx(
        0.12, abs=0.003
    )
    subprocess.run([home / "bin/fracfem", "new", "bead"], cwd=folder, check=True)
    assert run("solve", "bead.toml")["tolerance_met"]
    assert len(run("demo")["rows"]) == 17


@pytest.mark.parametrize(
    ("module", "text", "fix"),
    [
        ("dolfinx", "raise ModuleNotFoundError('dolfinx')", "pip install 'dolfinx-solver-complex"),
        ("dolfinx", "__version__ = '0.5.2'", "needs DOLFINx 0.11"),
        (
            "dolfinx",
            "import numpy, sys, types\n__version__ = '0.11.0'\n"
            "sys.modules['petsc4py.PETSc'] = types.SimpleNamespace(ScalarType=numpy.float32)",
            "single precision",
        ),
        (
            "gmsh",
            "raise OSError('libGLU.so.1: cannot open shared object file')",
            "apt-get install libglu1",
        ),
    ],
    ids=["missing", "old", "single", "no GL"],
)
def test_a_broken_dependency_gets_its_fix(folder, module, text, fix):
    write(folder / f"{module}.py", text)
    done = cli("solve", write(folder / "p.toml", PROBLEM), env={"PYTHONPATH": str(folder)})
    assert done.returncode == 1
    assert fix in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("env", "fix"),
    [
        ({"CC": "absent-compiler"}, "apt-get install gcc"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "use the mpirun"),
    ],
)
def test_a_missing_compiler_and_a_foreign_mpirun(folder, env, fix):
    done = cli(
        "solve", write(folder / "p.toml", PROBLEM), env=env | {"XDG_CACHE_HOME": str(folder)}
    )
    assert done.returncode == 1
    assert fix in done.stderr and "Traceback" not in done.stderr
