"""How a solution of the dual problem moves under small changes, by the exact response A = -χ.

It starts afresh from the solution's orbitals, so that its answers do not depend on the solver's history.
"""

from copy import copy

from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.known import KnownResponses
from sable_hpc.runtime.backend import Array

# Of the residual. An estimate needs one digit, but the high-G components give the first step one for free.
_REDUCTION = 0.03
_BEFORE_LAST_STEP = 0.1  # which the approximate response takes alone
# The residual hides the soft directions of a vacuum and of a magnet, and a Fermi surface takes most of it.
_WITH_HIDDEN_DIRECTIONS = 0.02
_STERNHEIMER_ACCURACY = 0.1
_MAX_STEPS = 40
_MEMORY = 30  # products of one solve, which shorten the next


class Linearisation:
    """Each method gives a first-order change of v_xc, as a solver's vector."""

    def __init__(self, problem: DualProblem, model: ForwardModel, iterate: Iterate) -> None:
        self.problem = problem
        self.model = model
        self.iterate = iterate
        self.basis = problem.basis
        self._known = KnownResponses(self.basis, _MEMORY, dependent=1e-3, kind="float32")
        self._approximation = model.approximation(iterate) if model.has_approximation else None
        self._is_rough = False

    @property
    def roughly(self) -> "Linearisation | None":
        """By the approximate response alone, where that is far cheaper."""
        if self._approximation is None:
            return None
        other = copy(self)
        other._is_rough = True
        return other

    def response_to(self, change: Array) -> Array:
        """When the reference density falls by `change`."""
        return self._change_of_v_xc(self.problem.push(change))

    def lost(self, potential: Array) -> Array:
        """What the inversion fails to give back of a `potential` that is added to the true one."""
        return self.response_to(potential / self.problem.penalty.kernel)

    def step_to(self, problem: DualProblem) -> Array:
        """If the solver went on to the exact solution of this or a like `problem`."""
        other = copy(self)  # which shares what has been learnt of the response
        other.problem = problem
        return other._change_of_v_xc(problem.gradient(self.iterate))

    def _change_of_v_xc(self, push: Array) -> Array:
        """For a `push` on the dual's gradient."""
        push = self.basis.symmetrised(push) * self.basis.varying
        return self.problem.change_of_v_xc(push, self.basis.k.broadcast(self._solve(push)))

    def _solve(self, right: Array) -> Array:
        """(A + c)⁻¹ `right`."""
        problem = self.problem
        if self._approximation is None:
            return self.model.solve_linear(self.iterate, problem.tikhonov, right, problem.metric, _REDUCTION)
        inverse = self._known.improve(self._approximation.inverse(problem.tikhonov), problem.tikhonov)
        if self._is_rough:
            return inverse(right) * self.basis.varying
        is_metal = self.iterate.separation < 20 * self.iterate.temperature
        hides = is_metal or self.basis.spin.components > 1 or empty_spaces(self.basis.system)
        reduction = _WITH_HIDDEN_DIRECTIONS if hides else _BEFORE_LAST_STEP
        found = conjugate_gradients(self.basis, self._product, inverse, right, None, reduction, _MAX_STEPS)
        return found.solution + found.direction if found.converged else found.solution

    def _product(self, potential: Array) -> Array:
        response = self.iterate.respond(potential, _STERNHEIMER_ACCURACY)
        self._known.add(potential, response)
        return response + self.problem.tikhonov * potential
