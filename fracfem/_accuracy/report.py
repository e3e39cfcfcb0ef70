"""Adds what is known of the mesh's error to a Solution."""

from collections.abc import Iterable
from dataclasses import replace

from fracfem._accuracy.estimate import Assessment
from fracfem._accuracy.review import Verdict
from fracfem._accuracy.tolerance import ACCEPTABLE, Adapted
from fracfem._solution import Solution


def warned(solution: Solution, messages: Iterable[str]) -> Solution:
    return replace(solution, warnings=tuple(dict.fromkeys([*solution.warnings, *messages])))


def with_estimates(solution: Solution, assessment: Assessment) -> Solution:
    return replace(
        solution, error_estimate=assessment.l2_estimate, estimates=assessment.estimates()
    )


def with_verdict(solution: Solution, verdict: Verdict) -> Solution:
    if verdict.assessment is not None:
        solution = with_estimates(solution, verdict.assessment)
    return warned(solution, verdict.warnings)


def with_tolerance(solution: Solution, adapted: Adapted, tolerance: float) -> Solution:
    messages = adapted.assessment.warnings()
    if adapted.shortfall:
        cause = f"{adapted.shortfall}; {adapted.summary()}"
        messages.append(f"tolerance: {tolerance:g} was not reached, as {cause}")
    solution = replace(solution, tolerance_met=not adapted.shortfall)
    return warned(with_estimates(solution, adapted.assessment), messages)


def with_refinement(solution: Solution, adapted: Adapted) -> Solution:
    """For a mesh that took the place of the default one. The user asked for no tolerance."""
    messages = adapted.assessment.warnings()
    if adapted.error > ACCEPTABLE:
        messages.append(
            f"the mesh is too coarse, and was refined no further as {adapted.shortfall}; "
            + adapted.summary()
        )
    return warned(solution, messages)
