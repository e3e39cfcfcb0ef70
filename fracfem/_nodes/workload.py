"""Foresees how many steps the Krylov solver will make with one matrix."""

import numpy as np

from fracfem._algebra.family import OperatorFamily
from fracfem._linear.options import COMPLEX
from fracfem._nodes import poles
from fracfem._nodes.interface import Request, Reuse
from fracfem._nodes.shifts import shifted_form
from fracfem._nodes.task import Task

_MANY = 40  # typical of a fit, and of several memories, for which no rate is known
_POLE_COST = 15  # steps; about that of a factorisation on a mesh where multigrid could pay


def expected_steps(family: OperatorFamily, request: Request) -> float:
    """At the first pole, by the rates of `poles`. Each takes a solve for each load."""
    form = shifted_form(family, request.theta)
    if form is None or not form.one_memory or request.reuse is Reuse.PREFER:
        return _MANY
    task, loads = Task(family, request, form), request.loads.count
    sizes = task.guesses(form.lowest)
    reductions = (sizes * task.weights(sizes)).max(axis=1)
    if not (needed := reductions > 1).any():
        return 0
    shifts, gains = form.shifts[needed], np.log(reductions[needed])
    pole, served = poles.choose(shifts, gains, form.lowest, _POLE_COST / loads, not COMPLEX, loads)
    return poles.steps(shifts[served], gains[served], np.array([pole]), form.lowest).max()
