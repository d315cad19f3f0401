"""The widths of groups of bands, from their extremes over the whole zone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.analysis.levels import Changes, highest_level, is_metal, require_levels, spectrum
from sable_hpc.errors import InputError, integer
from sable_hpc.observables.band_edges import dispersive_axes
from sable_hpc.observables.extrema import Goal, Search
from sable_hpc.observables.levels import Level, Solved
from sable_hpc.solvers.results import GroundState

_SEPARATE = 0.01  # hartree: a narrower gap does not part two groups


@dataclass(frozen=True, kw_only=True)
class BandWidth:
    """Of a group of bands, in hartree.

    Attributes:
        value: Its highest level less its lowest.
        error: The half-width of that, if the potential's error is known.
        bottom: Its lowest level, above the highest occupied one or the Fermi level.
        top: Its highest.
        first: The index of its first band, from 0.
        last: That of its last; None if it runs on into the empty bands, and so ends at the Fermi level.
        spin: "up" or "down", if the spins are free.
    """

    value: float
    error: float | None
    bottom: float
    top: float
    first: int
    last: int | None
    spin: str | None


def _groups(levels: np.ndarray, held: int, is_metallic: bool) -> list[tuple[int, int | None]]:
    """Of the first `held` bands, as the mesh's levels (k, band) part them.

    A metal's are followed by all the rest as one, since those may join them between the points of the mesh.
    """
    parted = np.flatnonzero(levels[:, 1:].min(axis=0) - levels[:, :-1].max(axis=0) > _SEPARATE).tolist()
    ends = [n for n in parted if n < held - 1]
    ends += [n for n in parted if n >= held - 1][:1] if is_metallic else [held - 1]
    return list(zip([0, *(n + 1 for n in ends)], [*ends, *[None] * is_metallic], strict=False))


def _wanted(result: Solved, bands: Sequence[int] | None) -> list[tuple[int, int, int | None]]:
    """The spin, and the first and last band, of each group."""
    basis = result.basis
    if bands is not None:
        ends = [integer("bands", each, least=0) for each in np.ravel(bands).tolist()]
        if len(ends) != 2 or not ends[0] <= ends[1] < basis.fewest_waves - 1:
            raise InputError("bands must be the first and the last of a group, among those of the basis")
        return [(spin, ends[0], ends[1]) for spin in range(basis.k.spins)]
    by_spin, top = np.split(result.bands, basis.k.spins), highest_level(result)
    found = []
    for spin, (levels, count) in enumerate(zip(by_spin, basis.system.bands_filled, strict=True)):
        held = int((levels.min(axis=0) <= top + 1e-9).sum()) if is_metal(result) else round(count)
        found += [(spin, *each) for each in _groups(levels, held, is_metal(result))] if held else []
    return found


def band_widths(result: Solved, *, bands: Sequence[int] | None = None) -> tuple[BandWidth, ...]:
    """The width of each separate group of the bands that hold electrons, from the lowest up.

    Args:
        result: A ground state without Fock exchange, or an inversion.
        bands: Or the first and the last index of one group, from 0, which may be empty bands.
    """
    require_levels(result)
    if isinstance(result, GroundState) and result.has_fock_exchange:
        raise InputError("with Fock exchange the Brillouin zone is not searched: take the width from `bands`")
    basis, changes, zero = result.basis, Changes.of(result), highest_level(result)
    groups, searched = _wanted(result, bands), result
    if (count := max(last or first for _, first, last in groups) + 1) > result.bands.shape[1]:
        searched = replace(result, bands=np.concatenate(spectrum(result, basis.k_fractional, count).energies))
    ends = [(spin, band, sign) for spin, *both in groups for band, sign in zip(both, (1, -1), strict=True)]
    goals = [Goal(((spin, band),), sign) for spin, band, sign in ends if band is not None]
    with basis.working():
        search = Search(searched, dispersive_axes(result), goals)
        levels = iter([search.level(each) for each in search.run()])
        if not search.converged:
            raise InputError("the levels between the points of the mesh did not converge")
        spans: list[tuple[int, int, int | None, Level, Level | None]] = []
        for spin, first, last in groups:
            bottom, top = next(levels), None if last is None else next(levels)
            below = spans[-1][4] if spans and spans[-1][0] == spin else None
            if below is not None and bottom.value - below.value < _SEPARATE:  # they meet off the mesh
                _, first, _, bottom, _ = spans.pop()
            spans.append((spin, first, last, bottom, top))

        def error(bottom: Level, top: Level | None) -> float | None:
            if changes is None:
                return None
            upper = (
                changes.of_highest_level()[:, bottom.spin] if top is None else changes.paired(top.derivative)
            )
            of_potential = float(changes.half_widths(upper - changes.paired(bottom.derivative)))
            return math.hypot(of_potential, bottom.error, changes.of_zero if top is None else top.error)

        return tuple(
            BandWidth(
                value=(zero if top is None else top.value) - bottom.value,
                error=error(bottom, top),
                bottom=bottom.value - zero,
                top=0.0 if top is None else top.value - zero,
                first=first,
                last=last,
                spin=("up", "down")[spin] if basis.k.spins == 2 else None,
            )
            for spin, first, last, bottom, top in spans
            if top is not None or bottom.value < zero
        )
