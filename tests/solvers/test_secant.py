"""The secant steps and their approximate response, against Newton's method and the exact response."""

import numpy as np
import pytest
from crystals import augmented, lopsided, metal

import sable_hpc as sb
from sable_hpc.dual.ascent import Ascent
from sable_hpc.dual.newton import Newton
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.secant import Secant
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.response.known import KnownResponses
from sable_hpc.response.sampled import SampledResponse
from sable_hpc.solvers.progress import OutOfIterations, Progress
from sable_hpc.solvers.starts import random_potential

ULTRASOFT = {"atoms": [("Al", (0.1, 0, 0.2))], "pseudopotentials": augmented(), "electrons": 2}


@pytest.fixture(scope="module")
def start():
    basis = lopsided((2, 1, 1), e_cut=4, backend="numpy")
    density = basis.vector(sb.kohn_sham(basis, stability=False).density)
    problem = DualProblem(basis, density, 1e-5)
    electrons = IndependentElectrons(basis, local=True)
    return problem, electrons, electrons.ground_state(problem.guess(), 0.0, None, 1e-6)


def test_secant_steps_end_where_newtons_do(start):
    problem, electrons, iterate = start
    ours, exact = (Ascent(electrons, iterate, Progress("", 60, None)) for _ in range(2))
    assert ours.maximise(Secant(electrons), problem, 1e-5, final=True)
    assert exact.maximise(Newton(electrons), problem, 1e-6, final=True)
    assert np.linalg.norm(ours.iterate.potential - exact.iterate.potential) < 1e-8
    assert np.linalg.norm(iterate.potential - exact.iterate.potential) > 1e-3


@pytest.mark.parametrize("method", [Secant, Newton])
def test_a_solve_that_runs_out_keeps_its_last_iterate(start, method):
    problem, electrons, iterate = start
    ascent = Ascent(electrons, iterate, Progress("", 1, None))
    with pytest.raises(OutOfIterations):
        ascent.maximise(method(electrons), problem, 1e-6, final=True)
    assert problem.value(ascent.iterate) > problem.value(iterate)


@pytest.mark.parametrize(
    "basis", [lopsided(e_cut=5), metal(2, e_cut=9, system=ULTRASOFT)], ids=["norm-conserving", "ultrasoft"]
)
def test_the_sampled_response_is_symmetric_and_near_the_exact_one(basis):
    iterate = IndependentElectrons(basis, local=True).ground_state(basis.external, 0.0, None, 1e-8)
    sampled = SampledResponse(iterate.state)
    first, second = (random_potential(basis, seed) for seed in (1, 2))
    scale = first @ sampled.apply(first)
    assert first @ sampled.apply(second) == pytest.approx(second @ sampled.apply(first), abs=1e-5 * scale)
    assert 0.5 < scale / (first @ iterate.response.apply(first, 1e-6)) < 2


@pytest.mark.parametrize(("kind", "error"), [("float64", 1e-10), ("float32", 1e-4)])
def test_known_responses_make_an_inverse_exact_on_their_span(kind, error):
    basis, rng = lopsided(e_cut=2), np.random.default_rng(0)
    response, stiffness = rng.uniform(1, 9, (2, len(basis.g_squared)))
    known, steps = KnownResponses(basis, 4, 1e-6, kind), 1e-20 * rng.standard_normal((4, len(response)))
    steps *= basis.varying
    for step in steps:
        known.add(step, response * step)
    wanted = [1, -2, 0.5, 3] @ steps
    found = known.improve(lambda right: right, stiffness)((response + stiffness) * wanted)
    assert np.linalg.norm(found - wanted) < error * np.linalg.norm(wanted)
