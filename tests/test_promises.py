"""What was written for release 1.0.0, or saved by it, still works. The fixtures never change."""

import json
import shutil

import numpy as np
import pytest
from pages import run_commands, run_python
from support import ROOT, slow, solve_file

import fracfem as ff

RELEASE = ROOT / "tests/release1"
PRINTED = json.loads((RELEASE / "printed.json").read_text())  # by that release, at some times


@pytest.mark.parametrize("page", [slow("readme"), "api", slow("guide")])
def test_the_manuals_programs_run(page, folder):
    run_python(RELEASE / f"{page}.md", folder)
    assert list(folder.glob("*.png")) or (folder / "results/result.npz").exists()


@pytest.mark.slow
def test_the_manuals_commands_run(folder):
    shutil.copy(RELEASE / "guide.toml", folder / "problem.toml")
    assert "probe1" in run_commands(RELEASE / "guide.md", folder)
    assert (folder / "results/solution.gif").exists()


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("problem-file", 1e-7),
        ("tablet", 1e-7),
        slow("aquifer", 1e-7),
        slow("bracket", 1e-7),
        slow("guide", 1e-2),  # there its tolerance did not cover probes or fluxes
    ],
)
def test_the_problem_files_give_the_same_keys_and_numbers(name, share):
    old, new = PRINTED[name], solve_file(RELEASE / f"{name}.toml").as_dict()
    assert set(old["keys"]) <= set(new) and list(old["flux"]) == list(new["flux"])
    pairs = [(old[key], new[key]) for key in ("total", "probes")]
    pairs.append([np.transpose(list(results["flux"].values())) for results in (old, new)])
    for then, now in pairs:
        then, now = np.array(then, float), np.array(now, float)[:: old["every"]]
        assert now == pytest.approx(then, abs=share * np.nanmax(np.abs(then)), nan_ok=True)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["curved", "solid"])
def test_a_saved_result_opens_whole(name, folder):
    written = json.loads((RELEASE / name / "results.json").read_text())
    ff.load(RELEASE / name).save(folder, frames=0)
    for solution in (ff.load(RELEASE / name), ff.load(folder)):
        assert {key: solution.as_dict()[key] for key in written} == written
        # The field is whole if its integral follows from |u + 1|^2 - |u - 1|^2 = 4 u.
        integrals = (solution.error(-1) ** 2 - solution.error(1) ** 2) / 4
        assert integrals == pytest.approx(written["total"], rel=1e-6)
