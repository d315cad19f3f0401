"""An inversion beside the eigenvalues that its calculation has stored."""

from dataclasses import replace

import numpy as np

from sable_hpc.basis.mesh import keys, with_time_reversal
from sable_hpc.model.levels import Levels
from sable_hpc.solvers.inversion.result import Proximal
from sable_hpc.solvers.results import gaps

_LEAST_MISMATCH = 2e-4  # hartree; a converged inversion's levels are twenty times better
_FILLED = 0.05


def _differences(result: Proximal, levels: Levels) -> list[np.ndarray]:
    """For each spin, our occupied eigenvalues less the calculation's, at the k-points that both have."""
    basis = result.basis
    images = keys(basis.k_fractional @ with_time_reversal(basis.group.point_group))
    places = {key: place for row in images.tolist() for place, key in enumerate(row)}
    ours = np.array([places.get(key, -1) for key in keys(levels.k).tolist()])
    bands = result.bands.reshape(basis.k.spins, len(basis.k_fractional), -1)[:, ours]
    count = min(bands.shape[-1], levels.eigenvalues.shape[-1])
    filled = (levels.occupations[..., :count] > _FILLED) & (ours >= 0)[:, None]
    apart = bands[..., :count] - levels.eigenvalues[..., :count]
    return [each[used] for each, used in zip(apart, filled, strict=False)]


def with_own_splitting(result: Proximal, levels: Levels | None) -> Proximal:
    """The densities leave open the constant between the two spins' potentials, and the eigenvalues fix it."""
    if levels is None or result.v_spin is None:
        return result
    up, down = _differences(result, levels)
    if not up.size or not down.size:
        return result
    half = float(down.mean() - up.mean()) / 2
    bands = result.bands + half * np.repeat([1, -1], len(result.bands) // 2)[:, None]
    changes: dict = {"bands": bands, "gap": gaps(result.basis, bands)["gap"], "v_spin": result.v_spin + half}
    return replace(result, **changes, fermi_level=result.fermi_level + abs(half))


def level_mismatch(result: Proximal, levels: Levels | None, stated_error: float) -> float:
    """By how much a semilocal calculation's levels fail to come back; 0 if the stated error explains it."""
    if levels is None:
        return 0.0
    mismatch = max(
        (float(np.ptp(each)) / 2 for each in _differences(result, levels) if each.size), default=0.0
    )
    return mismatch if mismatch > max(_LEAST_MISMATCH, stated_error) else 0.0


def level_notes(mismatch: float) -> list[str]:
    return bool(mismatch) * [
        f"the calculation's own levels do not come back: they differ by up to {mismatch:.1e} hartree, "
        "which the "
        "error counts as noise. Its Hamiltonian had something that the inversion's lacks, or its density "
        "is not that of its levels, so v_xc is not its functional's"
    ]
