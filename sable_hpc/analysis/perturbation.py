"""Perturbed references, and how far their errors spread (Q, R and cos θ)."""

import math
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import from_hartley
from sable_hpc.errors import InputError, integer, number
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.progress import log
from sable_hpc.solvers.results import Result

_DOUBTFUL = 0.01  # Q and R lie between 0 and 1


def random_noise(like: Field, norm: float, *, seed: int = 0, gamma: float | None = None) -> Field:
    """White noise with no net charge, as a δρ to add to a density.

    Args:
        like: The field whose wave vectors it has.
        norm: Its norm in X, in atomic units.
        seed: The same seed gives the same noise.
        gamma: Screens that norm; by default the system's.
    """
    space = like.space
    draws = np.random.default_rng(integer("seed", seed, least=0)).standard_normal(len(space.m))
    noise = space.field(from_hartley(draws * (space.g_squared > 0)))
    return noise * (number("noise", norm, least=0) / noise.norm("X", gamma=gamma))


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """How a change δρ of the reference moves the result, in atomic units. Theory says Q² + R² ≤ 1.

    Attributes:
        delta_norm: ‖δρ‖ in X.
        Q: ‖Δρ^ε‖ / ‖δρ‖, in X.
        R: ε ‖Δu‖ / ‖δρ‖, with u in X*.
        cos_theta: Of the angle in X between Δρ^ε and δρ.
        u_error: ‖Δu‖ in X*.
        u_error_lower: (1 - Q) ‖δρ‖ / ε.
        u_error_upper: (1 + Q) ‖δρ‖ / ε, the paper's bound.
        u_error_sharp: √(1 - Q²) ‖δρ‖ / ε.
        uncertainty: A bound on the solvers' share of Q and of R.
    """

    delta_norm: float
    Q: float
    R: float
    cos_theta: float
    u_error: float
    u_error_lower: float
    u_error_upper: float
    u_error_sharp: float
    uncertainty: float


def sensitivity(perturbed: Inversion, clean: Inversion) -> Sensitivity:
    """Q, R and the bounds on the change of u, from two inversions at the same parameters.

    Args:
        perturbed: The inversion of ρ_ref + δρ.
        clean: That of ρ_ref.
    """
    for name in ("alpha", "xi", "gamma", "epsilon", "temperature", "coupling"):
        if getattr(perturbed, name) != getattr(clean, name):
            raise InputError(f"the two inversions differ in {name}")
    gamma, epsilon = clean.gamma, clean.epsilon

    def apart(name: str) -> list[Field]:
        return [
            ours - theirs for ours, theirs in zip(perturbed.by_spin(name), clean.by_spin(name), strict=True)
        ]

    delta, moved = apart("reference"), apart("density")
    spins = len(delta)  # the norms of two spins are scaled to those of their total when they are equal
    size, shift = (
        math.hypot(*(each.norm("X", gamma=gamma) for each in part)) * spins**0.5 for part in (delta, moved)
    )
    if size == 0:
        raise InputError("the two inversions have the same reference")
    q, u_error = shift / size, math.hypot(*(each.norm("X*", gamma=gamma) for each in apart("u"))) / spins**0.5
    uncertainty = (perturbed.density_bound + clean.density_bound) / size
    if uncertainty > _DOUBTFUL:
        log.warning(
            f"the solver's error may move Q and R by {uncertainty:.1g}: invert both with a smaller tolerance"
        )
    product = spins * sum(one.dual(gamma=gamma).pair(other) for one, other in zip(moved, delta, strict=True))
    return Sensitivity(
        delta_norm=size,
        Q=q,
        R=epsilon * u_error / size,
        cos_theta=product / (shift * size) if shift else 0.0,
        u_error=u_error,
        u_error_lower=max(0.0, 1 - q) * size / epsilon,
        u_error_upper=(1 + q) * size / epsilon,
        u_error_sharp=float(np.sqrt(max(0.0, 1 - q * q))) * size / epsilon,
        uncertainty=uncertainty,
    )


def density_matrix_distance(first: Result, second: Result) -> float:
    """The Frobenius norm of D(k) - D'(k), with D = 2P, as a root mean square over k.

    Args:
        first: A ground state or an inversion.
        second: Another, of the same mesh and cut-off.
    """
    if first.orbitals.shape[::2] != second.orbitals.shape[::2]:
        raise InputError("the two results have different meshes or cut-offs")
    # In an orthonormal frame of both sets of orbitals the difference is formed before it is squared.
    both = np.concatenate([first.orbitals, second.orbitals], axis=1).swapaxes(1, 2)
    frame = np.asarray(np.linalg.qr(both, mode="r"))
    signed = np.concatenate([first.occupations, -second.occupations], axis=1)
    difference = (frame * signed[:, None, :]) @ frame.conj().swapaxes(1, 2)
    squares = (np.abs(difference) ** 2).sum(axis=(1, 2)).reshape(first.basis.k.spins, -1).mean(axis=0)
    return 2 * float(np.sqrt(first.basis.k_weights @ squares))
