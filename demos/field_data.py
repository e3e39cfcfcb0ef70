"""The measurements in data/, as `fracfem.fit` takes them, and their published fits."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).with_name("data")
MINUTES_IN_A_DAY = 1440
PUBLISHED = {
    "oude_korendijk": {"k": 66.086, "Ss": 2.541e-5},  # by AQTESOLV
    "slug_test": {"k": 0.42097, "Ss": 1.698e-5},  # by TTim
    "tritium": {"D": 15.57, "beta": 0.8227, "omega": 0.8705},  # by CXTFIT
}


def oude_korendijk() -> dict[str, np.ndarray]:
    """The two piezometers were read at different times, so they stand below each other.

    Equal sigmas make each reading count alike, as in the published fit.
    """
    near, far = (np.loadtxt(DATA / f"ttim_piezometer_h{r}.txt") for r in (30, 90))
    minutes, heads = np.r_[near, far].T
    is_near = np.arange(len(heads)) < len(near)
    return {
        "t": minutes / MINUTES_IN_A_DAY,
        "probe1": np.where(is_near, heads, np.nan),
        "probe2": np.where(is_near, np.nan, heads),
        "sigma:probe1": np.ones(len(heads)),
        "sigma:probe2": np.ones(len(heads)),
    }


def slug_test() -> dict[str, np.ndarray]:
    days, heads = np.loadtxt(DATA / "ttim_dawsonville_slug.txt").T
    return {"t": days, "probe1": heads}


def tritium() -> dict[str, np.ndarray]:
    volumes, effluent = np.loadtxt(
        DATA / "cxtfit_tritium_glendale.csv", delimiter=",", skiprows=1
    ).T
    return {"t": volumes, "probe1": effluent}
