"""The dual of the Moreau-Yosida problem. With y = v - α v_ext - guide, j the duality map and G ≠ 0:

    maximise  E_0(v) - ⟨y, t + c y / 2⟩,   c = ε / (ε ξ w + j),   t = j ρ_ref / (ε ξ w + j)

The unknown is the total potential v, so that the state of any other run can start this one. The problem is
that of arXiv:2510.24330, and for ξ = 0 its dual is Wu and Yang's (J. Chem. Phys. 118, 2498) with a penalty.
"""

from functools import cached_property
from typing import Any
from weakref import ref

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.forward.model import Iterate
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import fused
from sable_hpc.solvers.starts import rough_xc_potential
from sable_hpc.terms.hartree import Hartree
from sable_hpc.terms.penalty import Penalty
from sable_hpc.terms.term import Weights


@fused
def _slope(
    density: Array, target: Array, tikhonov: Array, potential: Array, fixed: Array, varying: Array
) -> Array:
    return (density - target - tikhonov * (potential - fixed)) * varying


@fused
def _penalty_potential(
    unknown: Array,
    hartree: Array,
    kernel: Array,
    density: Array,
    reference: Array,
    mean: Array,
    varying: Array,
    *,
    xp: Any,
) -> Array:
    excess = density - reference
    is_real = xp.abs(excess) > 1e-12 * mean  # 1/ε would magnify round-off
    return xp.where(varying, unknown - hartree * density, kernel * excess * is_real)


class DualProblem:
    """`reference` and `guide` are solver's vectors. Electrons of a `coupling` λ bring λ E_H themselves.

    A `high_g_penalty` b(G) turns j into 1 / (γ² + G² + b / ε): the same problem, in another Hilbert norm.
    """

    def __init__(
        self,
        basis: PlaneWaveBasis,
        reference: Array,
        epsilon: float,
        alpha: float = 1.0,
        xi: float = 1.0,
        gamma: float = 1.0,
        guide: Array | None = None,
        coupling: float = 0.0,
        high_g_penalty: Array | None = None,
    ) -> None:
        self.basis, self.reference, self.epsilon = basis, reference, epsilon
        self.alpha, self.xi, self.gamma = alpha, xi, gamma
        self.weights = weights = Weights(
            alpha=alpha, lambda_h=xi, lambda_x=0.0, zeta=1 / epsilon, gamma=gamma
        )
        self.guide = 0 * reference if guide is None else guide
        self.fixed = weights.alpha * basis.external + self.guide
        self.coupling, self.hartree_share = coupling, weights.lambda_h * max(0.0, 1 - coupling)
        self.hartree = Hartree(basis, self.hartree_share).kernel
        self.high_g_penalty = high_g_penalty
        self.penalty = Penalty(basis, reference, weights.zeta, weights.gamma, high_g_penalty)
        kernel = self.hartree + self.penalty.kernel
        self.tikhonov = 1 / kernel
        self._target = self.penalty.kernel * reference * self.tikhonov
        self._certified = self.epsilon * kernel / self.penalty.duality
        self.metric = self._certified**2 * self.penalty.duality  # in which a gradient has the residual's norm
        self._last_gradient: tuple[ref[Iterate], Array] | None = None

    def changed(self, **changes: Any) -> "DualProblem":
        """With other values of some of the constructor's arguments."""
        names = "basis", "reference", "epsilon", "alpha", "xi", "gamma", "guide", "coupling", "high_g_penalty"
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    def at(self, epsilon: float) -> "DualProblem":
        return self.changed(epsilon=epsilon)

    def for_density(self, reference: Array) -> "DualProblem":
        return self.changed(reference=reference)

    @cached_property
    def guide_norm(self) -> float:
        """In X*."""
        return self.basis.pair(self.guide, (self.weights.gamma**2 + self.basis.g_squared) * self.guide) ** 0.5

    def guess(self) -> Array:
        """The model's own potential, turning into a physical one where the penalty prevails."""
        basis, system = self.basis, self.basis.system
        modelled = self.fixed + self.hartree * self.reference
        screening = basis.xp.where(self.guide != 0, self.guide, rough_xc_potential(basis, self.reference))
        screening += basis.hartree_kernel * self.reference
        physical = basis.external + (1 - self.coupling) * screening
        response = 4 * system.electrons / system.cell.volume / (basis.g_squared + basis.fermi_squared)
        change = response / (response + self.tikhonov) * (physical - modelled)
        return (self.fixed + basis.symmetrised(modelled + change - self.fixed)) * basis.varying

    def _unknown(self, iterate: Iterate) -> Array:
        return (iterate.potential - self.fixed) * self.basis.varying

    def value(self, iterate: Iterate) -> float:
        y = self._unknown(iterate)
        return iterate.energy - self.basis.pair(y, self._target + 0.5 * self.tikhonov * y)

    def gradient(self, iterate: Iterate) -> Array:
        if self._last_gradient is None or self._last_gradient[0]() is not iterate:
            fields = iterate.density, self._target, self.tikhonov, iterate.potential, self.fixed
            self._last_gradient = ref(iterate), self.basis.symmetrised(_slope(*fields, self.basis.varying))
        return self._last_gradient[1]

    def certificate(self, iterate: Iterate) -> Array:
        """r, the gradient times 1 + ε ξ w / j. Its norm bounds the error of the density."""
        return self.gradient(iterate) * self._certified

    def residual(self, iterate: Iterate) -> float:
        """‖r‖_X, the same on every rank."""
        return self.basis.comm.max(self.penalty.norm(self.certificate(iterate)))

    def u(self, iterate: Iterate) -> Array:
        """The penalty's potential. Its mean is fixed by the reference's excess of electrons, if any."""
        basis, density = self.basis, iterate.density
        kernels = self.hartree, self.penalty.kernel
        densities = density, self.reference, density[basis.fields.origin]
        return _penalty_potential(
            iterate.potential - self.fixed, *kernels, *densities, basis.varying, xp=basis.xp
        )

    def v_s(self, u: Array, density: Array) -> Array:
        return self.fixed + self.hartree * density + u

    def v_xc(self, u: Array, density: Array) -> Array:
        basis = self.basis
        return (self.v_s(u, density) - basis.external - basis.hartree_kernel * density) * basis.varying

    def density_fall(self, push: Array, step: Array) -> Array:
        """A δv, for Newton's `step` δv that answers a `push` on the gradient."""
        return push - self.tikhonov * step

    def change_of_v_xc(self, push: Array, step: Array) -> Array:
        """v_s takes that step, and v_H follows the density."""
        return step + self.basis.hartree_kernel * self.density_fall(push, step)

    def distance(self, iterate: Iterate) -> float:
        return self.basis.comm.max(self.penalty.norm(iterate.density - self.reference))

    def push(self, change: Array) -> Array:
        """The change of the gradient when the reference falls by `change`."""
        return self.penalty.kernel * change * self.tikhonov
