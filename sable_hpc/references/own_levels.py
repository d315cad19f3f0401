"""An inversion beside the eigenvalues that its calculation has stored."""

import math
from dataclasses import replace

import numpy as np

from sable_hpc.basis.mesh import keys
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model import units
from sable_hpc.model.levels import Levels
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import Proximal, fermi_surface_weights
from sable_hpc.solvers.results import gaps

_LEAST_MISMATCH = 2e-4  # hartree; a converged inversion's levels are twenty times better
_FILLED = 0.05


def _places(wanted: np.ndarray, among: np.ndarray, basis: PlaneWaveBasis) -> np.ndarray:
    """For each `wanted` k-point, the place of one `among` the others that symmetry takes to it; or -1."""
    images = keys(among @ basis.group.on_k)
    places = {key: place for row in images.tolist() for place, key in enumerate(row)}
    return np.array([places.get(key, -1) for key in keys(wanted).tolist()])


def _differences(result: Proximal, levels: Levels) -> list[np.ndarray]:
    """For each spin, our occupied eigenvalues less the calculation's, at the k-points that both have."""
    basis = result.basis
    ours = _places(levels.k, basis.k_fractional, basis)
    bands = result.bands.reshape(basis.k.spins, len(basis.k_fractional), -1)[:, ours]
    count = min(bands.shape[-1], levels.eigenvalues.shape[-1])
    filled = (levels.occupations[..., :count] > _FILLED) & (ours >= 0)[:, None]
    apart = bands[..., :count] - levels.eigenvalues[..., :count]
    return [each[used] for each, used in zip(apart, filled, strict=False)]


def own_gaps(result: Proximal, levels: Levels) -> dict[str, float | None]:
    """The calculation's, defined as the result's are; none unless it holds an empty level at every k."""
    basis = result.basis
    theirs = _places(basis.k_fractional, levels.k, basis)
    spins, _, count = levels.eigenvalues.shape
    if theirs.min() < 0 or spins != basis.k.spins or count <= basis.occupied:
        return {}
    bands = levels.eigenvalues[:, theirs].reshape(-1, count)
    return gaps(basis, bands, result.gap_of(bands))


def with_own_splitting(result: Inversion, levels: Levels | None) -> Inversion:
    """The densities leave open the constant between the two spins' potentials, and the eigenvalues fix it."""
    if levels is None or result.v_spin is None:
        return result
    up, down = _differences(result, levels)
    if not up.size or not down.size:
        return result
    half = float(down.mean() - up.mean()) / 2
    bands = result.bands + half * np.repeat([1, -1], len(result.bands) // 2)[:, None]
    weights = fermi_surface_weights(result)  # a spin without one may have its Fermi level anywhere in a gap
    return replace(
        result,
        bands=bands,
        gap=gaps(result.basis, bands)["gap"],
        v_s_components=result.v_s_components.split_by(half),
        v_xc_components=result.v_xc_components.split_by(half),
        fermi_level=result.fermi_level + (half * (1 - 2 * weights.argmax()) if weights.any() else abs(half)),
        gap_is_within_spins=False,
    )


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


def checked_gap_errors(
    result: Proximal, levels: Levels | None, errors: dict[str, float]
) -> tuple[dict[str, float], list[str]]:
    """Widened to reach the gaps of a semilocal calculation, which are the true ones; and a note if so."""
    checked, notes = dict(errors), []
    for name, theirs in ({} if levels is None else own_gaps(result, levels)).items():
        if theirs is None or (miss := abs(getattr(result, name) - theirs)) <= errors[name]:
            continue
        checked[name] = math.hypot(errors[name], miss)
        if name == "gap" and miss > _LEAST_MISMATCH:
            notes.append(
                f"the calculation's own empty levels give a gap of {theirs / units.ELECTRONVOLT:.3f} eV, "
                "which the density alone does not give back. The gap's error has been widened to reach it"
            )
    return checked, notes
