"""A quasi-Newton method for the dual problem, which needs one ground state a step and no exact response.

Pairs of past changes (δv, δρ) give A along those δv, whatever ε or the reference is, so they are kept
from one problem to the next. Across them an approximate response serves.
"""

import math
from functools import partial

from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.electrons import Iterate
from sable_hpc.solvers.inversion.newton import Newton
from sable_hpc.solvers.inversion.policies import Targets, value_noise
from sable_hpc.solvers.linear.conjugate_gradients import conjugate_gradients
from sable_hpc.solvers.linear.known_responses import KnownResponses
from sable_hpc.solvers.linear.krylov import exact_product
from sable_hpc.solvers.linear.sampled_response import SampledResponse
from sable_hpc.solvers.progress import Progress

FIRST_EPSILON = 1e-4  # from a guess, the steps reach this at once, and smaller ones in stages
_STRIDE, _STAGE_TOLERANCE = 30.0, 0.3
_MEMORY = 10
_DEPENDENT = 0.1  # the pairs have errors of some percent, which a smaller eigenvalue would magnify
_EXPECTED_GAIN = 0.3  # of the residual in one step, for which the orbitals' accuracy is chosen
_LOOSEST = 1e-3  # accuracy of the orbitals
_STALE = 0.05  # the relative change of the density at which the approximate response is made anew
_IDLE_STEPS = 10  # without halving the residual, after which Newton's method will do better
_MAX_CUTS = 4
_EXACT_STEPS, _EXACT_REDUCTION = 8, 0.1  # of an estimate for which the approximate response is too poor


class Secant:
    """It moves `newton.latest`, from which Newton's method can go on. A solid's states are large, so it
    holds no other.
    """

    def __init__(self, newton: Newton) -> None:
        self._newton, self.electrons, self.basis = newton, newton.electrons, newton.basis
        self.known = KnownResponses(self.basis, _MEMORY, _DEPENDENT)
        self._response: tuple[SampledResponse, Array, float] | None = None  # with its density and T
        self._has_stalled = False

    def _approximation(self, problem: DualProblem, iterate: Iterate) -> SampledResponse:
        if self._response is not None:
            response, density, temperature = self._response
            moved, size = problem.penalty.norms(iterate.density - density, iterate.density)
            if temperature == iterate.temperature and self.basis.comm.max(moved / size) < _STALE:
                return response
            self.known.pairs = []
        self._response = None  # a large cell has room for only one
        self._response = SampledResponse(iterate.state), iterate.density, iterate.temperature
        return self._response[0]

    def direction(self, problem: DualProblem, iterate: Iterate, right: Array) -> Array:
        """About (A + c)⁻¹ `right`: exact within the span of the remembered steps."""
        inverse = self._approximation(problem, iterate).inverse(problem.stiffness)
        return self.basis.k.broadcast(self.known.improve(inverse, problem.stiffness)(right))

    def estimate(self, problem: DualProblem, iterate: Iterate, right: Array) -> Array:
        """(A + c)⁻¹ `right` to about one digit. Where the steps have stalled, it needs the exact A."""
        if not self._has_stalled:
            return self.direction(problem, iterate, right)
        product = exact_product(iterate.response, problem.stiffness, _EXACT_REDUCTION)
        inverse = partial(self.direction, problem, iterate)
        solved = conjugate_gradients(
            self.basis, product, inverse, right, None, _EXACT_REDUCTION, _EXACT_STEPS
        )
        return solved.solution

    def descend(
        self, problem: DualProblem, epsilon: float, tolerance: float, progress: Progress, final: bool
    ) -> Iterate | None:
        """From `epsilon` in stages, since the problem is far from quadratic where the density is low."""
        stage = min(FIRST_EPSILON, epsilon / _STRIDE)
        while stage > 2 * problem.epsilon:
            if self._maximise(problem.at(stage), _STAGE_TOLERANCE, progress, final=False) is None:
                return None
            stage /= _STRIDE
        return self._maximise(problem, tolerance, progress, final)

    def _maximise(
        self, problem: DualProblem, tolerance: float, progress: Progress, final: bool
    ) -> Iterate | None:
        """The maximiser; or None if the steps stall, as they may on a kink."""
        iterate: Iterate | None = self._newton.latest
        previous, best, idle = math.inf, math.inf, 0
        while iterate is not None and idle < _IDLE_STEPS:
            self._newton.latest = iterate
            residual, targets = problem.residual(iterate), Targets.at(problem, iterate, tolerance, final)
            best, idle = (residual, 0) if residual < best / 2 else (best, idle + 1)
            reached, accuracy = (
                targets.reached(residual, previous),
                targets.accuracy(_EXPECTED_GAIN * residual),
            )
            if reached and targets.trusts(iterate):
                return iterate
            # The residual may be the orbitals' error alone.
            if reached or iterate.state.error * targets.scale > residual:
                accuracy = targets.final_accuracy if reached else accuracy
                iterate = self.electrons.ground_state(
                    iterate.potential, iterate.temperature, iterate, accuracy
                )
                continue
            progress.step(residual, goal=targets.goal)
            iterate, previous = self._step(problem, iterate, min(_LOOSEST, accuracy)), residual
        self._has_stalled = True
        return None

    def _step(self, problem: DualProblem, iterate: Iterate, accuracy: float) -> Iterate | None:
        """A step that overshoots is cut back, and teaches the next one all the same."""
        basis, gradient = self.basis, problem.gradient(iterate)
        step = self.direction(problem, iterate, gradient)
        for _ in range(_MAX_CUTS):
            trial = self.electrons.ground_state(
                iterate.potential + step, iterate.temperature, iterate, accuracy
            )
            self.known.add(step, iterate.density - trial.density)
            before, after = basis.backend.numbers(basis.xp.stack([gradient, problem.gradient(trial)]) @ step)
            if not basis.comm.max(after < -0.5 * before):
                return trial
            lost = problem.value(iterate) - problem.value(trial) > value_noise(iterate) + value_noise(trial)
            if not basis.comm.max(lost):
                return trial
            step = step * basis.comm.max(min(0.5, max(0.1, before / (before - after))))
        return None
