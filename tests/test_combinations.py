"""Each pair of twelve features agrees with an independent answer, or is refused by name."""

from dataclasses import replace
from itertools import combinations

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
from layered_body import PHYSICS, Answer, answer, parameters, problem, seeded_body
from support import inverse, slow

import fracfem as ff

SEED = 0
FEATURES = (*PHYSICS, "each_node", "tolerance", "fit", "saved")  # the twelfth is a second rank
REFUSALS = {
    ("velocity", "waves"): "velocity: cannot go with an order above 1",
    ("nonlinear", "waves"): "cannot depend on u with an order above 1",
}
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair not in REFUSALS]
COSTLY = [("nonlinear", "fit")]  # a march for each trial
# Groups that cover every feature, for two ranks. A march has no nodes for EachNode to share out.
WITH_A_MARCH = (*(name for name in PHYSICS if name != "waves"), "saved")
WITH_WAVES = ("symmetry", "regions", "reservoir", "memories", "waves", "saved")
WITH_A_FLOW = ("symmetry", "regions", "reservoir", "memories", "velocity", "each_node", "saved")
WITH_A_FIT = ("reservoir", "tolerance", "fit", "saved")

# Relative to an output's largest value. An error of 1% in a coefficient gives 5e-4 or more.
ALLOWED = 5e-5
REFERENCE_ERROR = ALLOWED / 10
ALLOWED_IN_PARAMETERS = 10 * ALLOWED  # an output moves by a tenth of a parameter's change, or more
MARCH_ACCURACY = 1e-6  # well below ALLOWED, and faster than the default
CELLS, DEGREE = 6, 5
CELLS_FOR_WAVES = 10  # they keep the initial jumps sharp for longer
WRONG_START = 0.85  # of a fit, which keeps each order on its side of 1
OWN_PARAMETERS = {
    "regions": "D_coat",
    "reservoir": "V",
    "velocity": "v",
    "memories": "order_coat",
    "nonlinear": "uptake",
    "waves": "order",
}
DIMENSIONS = [pytest.param(1, id="1D"), pytest.param(2, id="2D", marks=pytest.mark.slow)]


def body_with(features, dimension=1):
    return seeded_body(frozenset(features) & frozenset(PHYSICS), dimension, SEED)


def options_for(features, body):
    options = {"probes": [body.point(station) for station in body.stations]}
    if "tolerance" in features:
        options["tolerance"] = ALLOWED
    else:
        cells = CELLS_FOR_WAVES if "waves" in features else CELLS
        options |= {"h": body.length / cells, "degree": DEGREE}
    if "each_node" in features:
        options["solver"] = ff.EachNode()
    if "nonlinear" in features and "tolerance" not in features:
        options["accuracy"] = MARCH_ACCURACY
    return options


def fitted(body, options):
    """The solution of a fit to the reference, which must find each feature's own parameter."""
    truth, exact = parameters(body), answer(body)
    vary = [name for feature, name in OWN_PARAMETERS.items() if feature in body.features] or ["D"]
    guess = replace(problem(body), parameters=truth | {n: WRONG_START * truth[n] for n in vary})
    data = {"t": body.times, "total": exact.total, "flux:right": exact.flux["right"]}
    data |= {f"probe{i}": values for i, values in enumerate(exact.probes.T, 1)}
    fit = ff.fit(guess, data, vary, **options)
    assert fit.converged
    wanted = {name: truth[name] for name in vary}
    assert dict(fit.parameters) == pytest.approx(wanted, rel=ALLOWED_IN_PARAMETERS, abs=0)
    return fit.solution


def relative(found, wanted):
    return np.max(abs(np.asarray(found) - wanted)) / np.max(np.abs(wanted))


def output_errors(found, exact):
    errors = {
        "probes": relative(found.probes, exact.probes),
        "total": relative(found.total, exact.total),
        "flux": relative([found.flux[side] for side in exact.flux], list(exact.flux.values())),
    }
    if exact.body.features & {"regions", "memories"}:
        for name, total in exact.region_totals.items():
            errors[name] = relative(found.region_totals[name], total)
    return errors


def check(features, dimension, folder):
    body = body_with(features, dimension)
    exact, options = answer(body), options_for(features, body)
    if "fit" in features:
        solution = fitted(body, options)
    else:
        solution = ff.solve(problem(body), body.times, **options)
    if "saved" in features:
        solution.save(folder, frames=1)
        solution = ff.load(folder)
    errors = output_errors(solution, exact)
    errors["field"] = solution.error(exact.field).max() / exact.norm.max()
    errors["norm"] = relative(solution.error(0), exact.norm)  # shows a lost symmetry
    assert all(error < ALLOWED for error in errors.values()), errors
    assert not solution.warnings
    if "tolerance" in features:
        assert solution.tolerance_met
    if dimension == 2:
        assert solution.mesh.comm.size == MPI.COMM_WORLD.size


@pytest.mark.parametrize("dimension", DIMENSIONS)
@pytest.mark.parametrize("pair", [slow(p) if p in COSTLY else p for p in PAIRS], ids="+".join)
def test_pair_agrees_with_the_reference(pair, dimension, folder):
    check(pair, dimension, folder)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("pair", REFUSALS, ids="+".join)
def test_pair_is_refused_by_name(pair, dimension):
    with pytest.raises(ff.InputError, match=REFUSALS[pair]):
        problem(body_with(pair, dimension))


# On two ranks `--quick` keeps one case of each function, so each of these four has its own.
@pytest.mark.parallel
@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_many_features_with_a_march(dimension, folder):
    check(WITH_A_MARCH, dimension, folder)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_many_features_with_waves(dimension, folder):
    check(WITH_WAVES, dimension, folder)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_many_features_with_a_flow(dimension, folder):
    check(WITH_A_FLOW, dimension, folder)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", DIMENSIONS)
def test_many_features_with_a_fit(dimension, folder):
    check(WITH_A_FIT, dimension, folder)


def test_every_feature_runs_on_two_ranks():
    assert {*WITH_A_MARCH, *WITH_WAVES, *WITH_A_FLOW, *WITH_A_FIT} == set(FEATURES)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_reference_is_converged(dimension):
    for body in {body_with(f, dimension) for f in [*PAIRS, WITH_A_MARCH, WITH_WAVES, WITH_A_FLOW]}:
        errors = output_errors(answer(body), Answer(body, points=34, stages=7))
        assert all(error < REFERENCE_ERROR for error in errors.values()), (body.features, errors)


@pytest.mark.slow
@pytest.mark.parametrize("features", [["reservoir"], ["reservoir", "waves"]], ids="+".join)
def test_reference_agrees_with_a_closed_form(features):
    body = body_with(features)
    alpha, capacity, diffusivity = body.alpha[0], body.capacity[0], body.diffusivity[0]

    def bath(z):
        decay = capacity * z**alpha + body.reaction[0]
        stored = capacity * z**alpha * (body.initial[0] + body.initial_rate[0] / z)
        bulk, k = (stored + body.source[0]) / (z * decay), mpmath.sqrt(decay / diffusivity)
        own = diffusivity * k / mpmath.tanh(k * body.length)
        across = diffusivity * k / mpmath.sinh(k * body.length)
        store = body.volume * z**body.bath_alpha
        gain = (store * body.ambient + body.feed) / z + across * (body.level / z - bulk)
        return (gain + own * bulk) / (store + own)

    assert relative(answer(body).probes[:, -1], inverse(bath, body.times)) < REFERENCE_ERROR


@pytest.mark.slow
def test_reference_marches_to_its_own_transform():
    marched = replace(body_with(WITH_A_MARCH), swelling=0, uptake=0)
    inverted = replace(marched, features=marched.features - {"nonlinear"})
    assert max(output_errors(Answer(marched), Answer(inverted)).values()) < REFERENCE_ERROR
