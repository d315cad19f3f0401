"""Newton's linear system (A + c) x = b, by conjugate gradients on the exact response A = -χ."""

from collections.abc import Callable
from functools import partial

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.state import State
from sable_hpc.response.approximate import ApproximateResponse
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.exact import Response
from sable_hpc.response.local_gas import LocalGas, uniform_response
from sable_hpc.response.sampled import SampledResponse
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action

MAX_STEPS = 400
_ROUGH = 0.05
_EXACT_STEPS = 30  # with the exact matrix, more than this is round-off
_FRESH_STEPS = 3  # what a new matrix would need, so not counted as waste
_GRACE_STEPS = 5  # more for a new matrix, before it is built again from more k-points
_SAME, _SIMILAR = 1e-3, 0.3  # changes of c under which a kept inverse solves the system, or preconditions it


def exact_product(respond: Callable[[Array, float], Array], tikhonov: Array, forcing: float) -> Action:
    # The Sternheimer equations need a little more accuracy than the solve itself.
    accuracy = min(3e-3, max(0.3 * forcing, 1e-6))
    return lambda direction: respond(direction, accuracy) + tikhonov * direction


class DenseSystem:
    """Preconditioned with A's matrix from a few k-points.

    The matrix is kept across steps, ε and models, until the iterations that it wastes have cost as much
    as a new one.
    """

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis = basis
        self._samples = min(basis.k.count, max(2**basis.system.dimension * 2, basis.comm.size))
        self._matrix: Array
        self._built_for: Response | None = None
        self._inverse: tuple[Array, Array] | None = None  # c, and (A + c)⁻¹
        self._waste = 0.0
        self._first_reduction = 1.0  # of the last solve's residual, by its first iteration

    def _price(self, active: int) -> float:
        """Of a new matrix, in iterations, from rough rates in nanoseconds."""
        basis = self.basis
        n, m, points = basis.size, len(basis.g_squared), basis.orbital_fft.points
        diagonalising, pairs = (1 + 250 / n) * n**3, active * n * (25 * points + m * m / 12)
        inverting, iteration = m**3 / 15, 1e6 + basis.k.count * active * 500 * points
        return 1 + (self._samples * (diagonalising + pairs) + inverting) / iteration

    def _rebuild(self, response: Response) -> None:
        if self._built_for is response:
            self._samples = min(self.basis.k.count, 4 * self._samples)
        self._matrix, self._built_for = response.matrix(self._samples), response
        self._inverse, self._waste = None, 0.0

    def _suits(self, tikhonov: Array, slack: float) -> bool:
        """Whether the kept inverse is that of nearly the same matrix."""
        return self._inverse is not None and bool(
            (abs(self._inverse[0] - tikhonov) <= slack * tikhonov).all()
        )

    def _preconditioner(self, tikhonov: Array) -> Action:
        xp = self.basis.xp
        if self._inverse is None or not self._suits(tikhonov, _SIMILAR):
            # Scaled to a unit diagonal, since the entries span twenty decades.
            scale = (xp.abs(xp.diagonal(self._matrix)) + tikhonov) ** -0.5
            scaled = (self._matrix + xp.diag(tikhonov)) * scale * scale[:, None]
            scaled += 1e-14 * xp.eye(len(scale))
            self._inverse = tikhonov, xp.linalg.inv(scaled) * scale * scale[:, None]
        return self._inverse[1].__matmul__

    def solve(
        self, response: Response, tikhonov: Array, right: Array, metric: Array, forcing: float
    ) -> Array:
        """Reduce the residual by `forcing`."""
        basis, filling = self.basis, response.state.filling
        price = self._price(filling.active)
        spared = 2 * (self._samples == basis.k.count)  # an exact matrix needs no Sternheimer solves
        if self._built_for is None or (self._built_for is not response and self._waste + spared >= price):
            self._rebuild(response)
        # An ensemble's response changes too fast with the levels for a matrix to be trusted unchecked.
        if self._first_reduction < forcing and self._suits(tikhonov, _SAME) and not filling.temperature:
            self._first_reduction *= 2  # the matrix ages, unchecked
            return self._preconditioner(tikhonov)(right * basis.varying) * basis.varying
        while True:
            fresh = self._built_for is response
            exact = fresh and self._samples == basis.k.count
            product = exact_product(response.apply, tikhonov, forcing)
            limit = max(1, _FRESH_STEPS + int(price - self._waste) + _GRACE_STEPS * fresh)
            if exact:
                product, limit = (
                    lambda direction: self._matrix @ direction + tikhonov * direction,
                    _EXACT_STEPS,
                )
            found = conjugate_gradients(
                basis, product, self._preconditioner(tikhonov), right, metric, forcing, limit
            )
            if found.steps:
                self._first_reduction = found.norms[1] + _SAME
            if found.converged or exact:
                self._waste += max(0, found.steps * found.converged - _FRESH_STEPS)
                return found.solution
            self._rebuild(response)


def approximation_for(state: State) -> ApproximateResponse:
    return SampledResponse(state) if state.hamiltonian.basis.settings.spares_transforms else LocalGas(state)


def rough_inverse(state: State, tikhonov: Array) -> Action:
    """(A + c)⁻¹ to about one digit, by the cheapest means."""
    basis, response = state.hamiltonian.basis, Response(state)
    if basis.settings.spares_transforms:
        return approximation_for(state).inverse(tikhonov)
    metric = 1 / (uniform_response(state) + tikhonov)
    if not basis.matrix_free:
        return partial(DenseSystem(basis).solve, response, tikhonov, metric=metric, forcing=_ROUGH)
    product, inverse = exact_product(response.apply, tikhonov, _ROUGH), LocalGas(state).inverse(tikhonov)
    return lambda right: (
        conjugate_gradients(basis, product, inverse, right, metric, _ROUGH, MAX_STEPS).solution
    )
