"""Changes of a density that are as large as its own errors, where it has no error bars."""

import numpy as np

from sable_hpc.dual.problem import DualProblem
from sable_hpc.records.proximal import Proximal
from sable_hpc.runtime.backend import Array


def white_noise(problem: DualProblem) -> Array:
    """Seeded, and of size 1 in each wave that the reference has."""
    basis = problem.basis
    draws = basis.backend.to_device(np.random.default_rng(0).standard_normal(len(basis.g_squared)))
    present = (problem.reference != 0) * basis.varying
    symmetric = basis.symmetrised(draws) * present
    return symmetric * (float(present.sum()) / (float(symmetric @ symmetric) + 1e-300)) ** 0.5


def unfitted_level(result: Proximal, is_band_limited: bool) -> float:
    """Of white noise as strong as the part of the reference's short waves that stays unfitted."""
    g_squared = result.basis.fields.g_squared
    sizes = np.abs(result.reference.coefficients)
    unfitted = np.abs((result.reference - result.density).coefficients)
    # A high-G penalty leaves the density's own detail unfitted too, but those die away.
    share = 0.85 if is_band_limited else 0.5
    short = (sizes > 0) & (g_squared >= np.quantile(g_squared[sizes > 0], share))
    level = np.median(np.minimum(sizes, unfitted)[short]) / np.sqrt(np.log(2))
    return result.basis.comm.max(float(level * (level > 1e-14 * sizes.max() and short.sum() > 1)))


def lack_of_self_consistency(problem: DualProblem, size: float) -> Array:
    """A change of this `size` in X, such as the longest waves of a potential would make."""
    basis = problem.basis
    density = basis.on_grid(problem.reference)
    wave = basis.on_grid(problem.reference * problem.penalty.duality**2)[0]
    wave = wave - (wave * density[0]).sum() / density[0].sum()
    change = basis.from_grid(density * wave) * basis.varying
    return change * (size / (basis.field(change).norm("X") + 1e-300))
