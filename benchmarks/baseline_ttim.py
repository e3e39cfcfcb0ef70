"""TTim's calibration of Oude Korendijk, in a Python that has `ttim`. Prints one line of JSON.

It starts from fracfem's values, and its range of times is no wider than the data's.
"""

import json
import sys
from pathlib import Path

import numpy as np
import ttim
import work

DATA = Path(__file__).parents[1] / "demos/data"
SERIES = {r: np.loadtxt(DATA / f"ttim_piezometer_h{r}.txt").T / [[1440], [1]] for r in (30, 90)}


def calibrate() -> np.ndarray:
    first, last = (pick(pick(t) for t, _ in SERIES.values()) for pick in (min, max))
    model = ttim.ModelMaq(kaq=10, z=[0, -7], Saq=1e-4, tmin=first, tmax=last)
    ttim.Well(model, xw=0, yw=0, rw=0.2, tsandQ=[(0, 788)], layers=0)
    model.solve(silent=True)
    calibration = ttim.Calibrate(model)
    calibration.set_parameter(name="kaq", layers=0, initial=10)
    calibration.set_parameter(name="Saq", layers=0, initial=1e-4)
    for r, (t, head) in SERIES.items():
        calibration.series(name=f"at {r} m", x=r, y=0, layer=0, t=t, h=head)
    calibration.fit(report=False, printdot=False)
    return calibration.parameters["optimal"].to_numpy(float)


result = {"values": calibrate().tolist(), "version": ttim.__version__}
if repeats := int(sys.argv[1]):  # more, now that the process is warm
    result |= work.timed(calibrate, repeats)
print(json.dumps(result))
