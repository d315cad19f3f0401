"""A quasi-Newton method for the dual problem, which needs one ground state a step and no exact response.

Pairs of past changes (δv, δρ) give A along those δv, whatever ε or the reference is, so they are kept
from one problem to the next. Across them an approximate response serves. The update is block BFGS.
"""

from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.targets import Targets, value_noise
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.response.approximate import ApproximateResponse
from sable_hpc.response.known import KnownResponses
from sable_hpc.runtime.backend import Array

FIRST_EPSILON = 1e-4  # from a guess, the steps reach this at once, and smaller ones by decades
STAGE_TOLERANCE = 0.7  # of each decade's residual, over its distance
# Enough to hold the steps between two ε. They correct the approximate response where it is poorest, in the
# soft waves of a d shell.
_MEMORY = 30
_DEPENDENT = 0.1  # the pairs have errors of some percent, which a smaller eigenvalue would magnify
_EXPECTED_GAIN = 0.3  # of the residual in one step, for which the orbitals' accuracy is chosen
_LOOSEST = 1e-3  # accuracy of the orbitals
_STALE = 0.05  # the relative change of the density at which the approximate response is made anew
_MAX_CUTS = 4


class Secant:
    def __init__(self, model: ForwardModel) -> None:
        self.model, self.basis = model, model.basis
        self.known = KnownResponses(self.basis, _MEMORY, _DEPENDENT, kind="float32")
        self._response: tuple[ApproximateResponse, Array, float] | None = None  # with its density and T

    def _approximation(self, problem: DualProblem, iterate: Iterate) -> ApproximateResponse:
        if self._response is not None:
            response, density, temperature = self._response
            moved, size = problem.penalty.norms(iterate.density - density, iterate.density)
            is_near = not self.model.approximation_ages or self.basis.comm.max(moved / size) < _STALE
            if temperature == iterate.temperature and is_near:
                return response
            self.known.forget()
        self._response = None  # a large cell has room for only one
        self._response = self.model.approximation(iterate), iterate.density, iterate.temperature
        return self._response[0]

    def direction(self, problem: DualProblem, iterate: Iterate, right: Array) -> Array:
        """About (A + c)⁻¹ `right`: exact within the span of the remembered steps."""
        inverse = self._approximation(problem, iterate).inverse(problem.tikhonov)
        return self.basis.k.broadcast(self.known.improve(inverse, problem.tikhonov)(right))

    def forget_approximation(self) -> None:
        self._response = None

    def __call__(self, problem: DualProblem, iterate: Iterate, targets: Targets) -> Iterate | None:
        """A step that overshoots is cut back, and teaches the next one all the same. On a kink it fails."""
        basis, gradient = self.basis, problem.gradient(iterate)
        step, accuracy = self.direction(problem, iterate, gradient), targets.accuracy(_EXPECTED_GAIN)
        for _ in range(_MAX_CUTS):
            trial = self.model.moved(iterate, step, min(_LOOSEST, accuracy))
            self.known.add(step, iterate.density - trial.density)
            before, after = basis.backend.numbers(basis.xp.stack([gradient, problem.gradient(trial)]) @ step)
            if not basis.comm.max(after < -0.5 * before):
                return trial
            noise = value_noise(problem, iterate) + value_noise(problem, trial)
            if not basis.comm.max(problem.value(iterate) - problem.value(trial) > noise):
                return trial
            step = step * basis.comm.max(min(0.5, max(0.1, before / (before - after))))
        return None
