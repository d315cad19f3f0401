"""Errors from a density's own error bars, by inverting densities drawn from them."""

from dataclasses import replace

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley
from sable_hpc.basis.symmetrisers import Symmetriser
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.solution import Solution
from sable_hpc.records.errors import Resampling
from sable_hpc.records.proximal import Proximal
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.solvers.progress import Callback

SAMPLES = 8  # which gives a standard error to a quarter of itself
_SYMMETRISED = 1e-5  # data with error bars that are as symmetric as this have been symmetrised
_SHARE = 0.1  # of a draw's norm, to which its inversion is converged


def draws(reference: Reference) -> list[Array]:
    """Seeded changes of the density, with its error bars as their size at each point.

    Points that a symmetry of the data joins have one error between them. All others are independent.
    """
    basis, bars = reference.basis, reference.error_bars
    assert bars is not None
    space, cell, spread = basis.fields, basis.system.cell, bars.values
    symmetrise = None
    if bars.deviations is not None:  # their correlations are the data's own
        found = [
            basis.vector(space.field(replace(bars, values=each).coefficients(basis.system, space.m)))
            for each in bars.deviations
        ]
        return [basis.symmetrised(each) * basis.varying for each in found]
    if basis.system.atoms:
        group = SpaceGroup.of(basis.system)
        group = group.keeping(group.asymmetry(reference.density, reference.density.norm("X")) <= _SYMMETRISED)
        points, staying = (cell.grid(spread.shape) + bars.origin) @ np.linalg.inv(cell.vectors), 0
        for rotation, translation in zip(group.rotations, group.translations, strict=True):
            moved = points @ rotation.T + translation - points
            staying += np.abs(moved - np.rint(moved)).max(axis=-1) < 1e-4
        # Averaging over a star of n points divides the size by √n.
        spread, symmetrise = spread * np.sqrt(len(group) / staying), Symmetriser(group, space, Backend())
    found = []
    for seed in range(SAMPLES):
        noise = replace(bars, values=spread * np.random.default_rng(seed).standard_normal(spread.shape))
        hartley = to_hartley(noise.coefficients(basis.system, space.m)) * (space.g_squared > 0)
        found.append(basis.vector(space.field(from_hartley(symmetrise(hartley) if symmetrise else hartley))))
    return found


def resample(
    maximiser: Maximiser,
    solution: Solution,
    result: Proximal,
    changes: list[Array],
    callback: Callback | None,
) -> tuple[Resampling | None, list[Array]]:
    """The spread of the gaps, and each sample's change of v_xc; nothing if one does not converge."""
    if not changes:
        return None, []
    problem, moves, gaps = solution.problem, [], []
    names = ["gap", "direct_gap"] + ["gamma_gap"] * (result.gamma_gap is not None)
    for change in changes:
        maximiser.start_from(solution.iterate, problem.epsilon)
        other = problem.for_density(problem.reference + change)
        tolerance = problem.basis.comm.max(
            _SHARE * problem.penalty.norm(change) / max(problem.distance(solution.iterate), 1e-300)
        )
        found = maximiser.solve(other, callback, min(_SHARE, max(tolerance, 1e-12)), final=False)
        if found.failure:
            return None, []
        sample = found.result()
        moves.append(found.v_xc - solution.v_xc)
        gaps.append([getattr(sample, name) - getattr(result, name) for name in names])
    errors = dict(zip(names, np.sqrt(np.mean(np.square(gaps), axis=0)).tolist(), strict=True))
    return Resampling(
        deviations=np.array([problem.basis.field(move).coefficients for move in moves]), **errors
    ), moves
