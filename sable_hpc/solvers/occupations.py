"""Which levels are filled: band by band at each k, or up to a Fermi level at any temperature.

Each spin keeps its own count of electrons, and so its own Fermi level; unless the moment is free, and they
share one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.levels import Levels
from sable_hpc.model.smearing import FERMI_DIRAC, GAUSSIAN, Smearing
from sable_hpc.operators.state import Filling
from sable_hpc.runtime.backend import Array

Offsets = Sequence[float | None]
_DEGENERATE = 1e-9  # hartree; at zero temperature, levels this close share their electrons
_NEGLIGIBLE = 1e-16
_COUNT_ERROR = 1e-9  # of a sum of weights, in levels
_FAR_BELOW = 1e3  # hartree under the lowest level: the Fermi level of a spin without electrons


def has_whole_bands(basis: PlaneWaveBasis) -> bool:
    system = basis.system
    together = 2 if system.has_spinors and not system.non_collinear else 1  # as Kramers's pairs are
    return all(count % together == 0 for count in system.bands_filled)


def _whole_bands(basis: PlaneWaveBasis, energies: Array) -> tuple[Filling, float]:
    """The local aufbau, and its least direct gap."""
    xp, counts = basis.xp, [int(count) for count in basis.system.bands_filled]
    every = basis.k.gather(energies[:, : basis.occupied + 1])
    levels, separation, direct = [], math.inf, math.inf
    for spin, count in enumerate(counts):
        own = every[basis.k.of_spin(spin)]
        empty = own[:, count]
        full = own[:, count - 1] if count else 0 * empty + empty.min() - 2 * _FAR_BELOW
        bottom, top, gap = basis.backend.numbers(xp.stack([empty.min(), full.max(), (empty - full).min()]))
        levels.append((top + bottom) / 2)
        separation = min(separation, bottom - top)
        direct = min(direct, gap)

    def make() -> Array:
        return xp.ones((len(energies), 1)) * (xp.arange(basis.occupied) < basis.k.per_block(tuple(counts)))

    filled = basis.cached("whole bands", make)
    return Filling(filled, min(counts), tuple(levels), separation=separation), direct


def local_aufbau(basis: PlaneWaveBasis, energies: Array) -> Filling:
    """The same lowest bands at every k. `separation` is negative if they overlap the next."""
    return _whole_bands(basis, energies)[0]


def fixed_bands(basis: PlaneWaveBasis, energies: Array) -> Filling:
    """The local aufbau for good, so that only levels at one k can swap: `separation` is the direct gap."""
    filling, direct = _whole_bands(basis, energies)
    return replace(filling, separation=direct)


@dataclass(frozen=True)
class _OneSpin:
    occupations: Array
    level: float
    separation: float
    entropy: float = 0.0


def global_aufbau(
    basis: PlaneWaveBasis,
    energies: Array,
    temperature: float,
    smearing: Smearing = FERMI_DIRAC,
    offsets: Offsets = (None, None),
    free_moment: bool = False,
) -> Filling:
    """The lowest levels of the whole mesh, or smeared occupations. For `offsets`, see `fermi_offsets`."""
    if temperature == 0 and has_whole_bands(basis):
        insulator = local_aufbau(basis, energies)
        if insulator.separation > _DEGENERATE:
            return insulator
    xp, k = basis.xp, basis.k
    every = k.gather(energies)
    counts = (k.all_weights * len(k.whole))[:, None] * xp.ones_like(every)
    groups = [(k.of_spin(spin), bands) for spin, bands in enumerate(basis.system.bands_filled)]
    if free_moment:
        groups = [(slice(None), sum(basis.system.bands_filled))]
    spins = []
    for (blocks, bands), offset in zip(groups, offsets, strict=False):
        filled = _lowest_levels(xp, every[blocks], counts[blocks], bands * len(k.points))
        if temperature and bands:
            filled = _warmed(xp, every[blocks], counts[blocks], filled, temperature, smearing, offset)
        spins.append(filled)
    f = xp.concatenate([each.occupations for each in spins])
    active = int(((xp.abs(f).max(axis=0) > _NEGLIGIBLE) * xp.arange(1, f.shape[1] + 1)).max())
    return Filling(
        f[k.mine, :active],
        full=int((xp.abs(1 - f).max(axis=0) <= _NEGLIGIBLE).sum()),
        fermi_levels=tuple(each.level for each in spins) * (k.spins // len(spins)),
        temperature=temperature,
        entropy=basis.spin.electrons_per_orbital * sum(each.entropy for each in spins) / len(k.whole),
        separation=min(each.separation for each in spins),
        fractional=any(bool((_uneven(each.occupations) > _NEGLIGIBLE).any()) for each in spins),
        smearing=smearing,
    )


def _uneven(occupations: Array) -> Array:
    """How far each band is from being either full or empty at every k."""
    full, empty = abs(1 - occupations).max(axis=0), abs(occupations).max(axis=0)
    return full * empty


def _lowest_levels(xp: Any, energies: Array, counts: Array, places: float) -> _OneSpin:
    if places == 0:
        return _OneSpin(0 * energies, float(energies.min()) - _FAR_BELOW, 2 * _FAR_BELOW)
    order = xp.argsort(energies.ravel())
    levels, filled = energies.ravel()[order], xp.cumsum(counts.ravel()[order])
    last = int((filled < places - _COUNT_ERROR).sum())
    top = float(levels[last])
    below, shared = energies < top - _DEGENERATE, xp.abs(energies - top) <= _DEGENERATE
    fraction = (places - float((counts * below).sum())) / float((counts * shared).sum())
    above = float(levels[min(last + 1, len(levels) - 1)]) - top
    if abs(fraction - 1) < _COUNT_ERROR:
        return _OneSpin(1.0 * below + shared, top + above / 2, above)
    # One partly filled level, of k and -k together, moves smoothly until it meets a neighbour.
    separation = min(above, top - float(levels[last - 1]) if last else above)
    return _OneSpin(below + fraction * shared, top, separation if int(shared.sum()) == 1 else 0.0)


def _warmed(
    xp: Any,
    energies: Array,
    counts: Array,
    cold: _OneSpin,
    temperature: float,
    smearing: Smearing,
    offset: float | None,
) -> _OneSpin:
    scaled, shift = (energies - cold.level) / temperature, 0.0
    if not smearing.monotonic:  # several levels may give the count: take the one next to a Gaussian's
        shift = _fermi_shift(xp, scaled, counts, cold.occupations, GAUSSIAN, shift)
    chosen = (
        None if offset is None else _root_near(xp, scaled, counts, cold.occupations, smearing, shift + offset)
    )
    shift = _fermi_shift(xp, scaled, counts, cold.occupations, smearing, shift) if chosen is None else chosen
    f, entropy = smearing.occupation(xp, scaled - shift), smearing.entropy(xp, scaled - shift)
    return _OneSpin(f, cold.level + temperature * shift, cold.separation, float((counts * entropy).sum()))


def fermi_offsets(levels: Levels | None, temperature: float, smearing: Smearing) -> Offsets:
    """Where several Fermi levels give a spin's count: the calculation's, in units of T from a Gaussian's.

    A magnet's one Fermi level may lie where cold smearing lets the count of a full spin fall as it rises.
    """
    found: list[float | None] = [None, None]
    if levels is None or not temperature or smearing.monotonic:
        return found
    for spin, level in enumerate(levels.fermi_levels):
        scaled, filled = (levels.eigenvalues[spin] - level) / temperature, levels.occupations[spin]
        counts = levels.weights[:, None]
        if abs(smearing.occupation(np, scaled) - filled).max() < 1e-6:
            gaussian = _fermi_shift(np, scaled, counts, filled, GAUSSIAN, 0.0)
            usual = smearing.occupation(
                np, scaled - _fermi_shift(np, scaled, counts, filled, smearing, gaussian)
            )
            found[spin] = -gaussian if abs(usual - filled).max() > 1e-4 else None
    return found


def _root_near(
    xp: Any, scaled: Array, counts: Array, cold: Array, smearing: Smearing, start: float
) -> float | None:
    """By Newton's method, whichever way the count slopes."""
    shift = start
    for _ in range(30):
        excess = float((counts * (smearing.occupation(xp, scaled - shift) - cold)).sum())
        step = excess / (float((counts * smearing.slope(xp, scaled - shift)).sum()) or 1e-300)
        shift -= max(-0.25, min(0.25, step))
        if abs(step) < 1e-10:
            return shift if abs(shift - start) < 1.5 else None
    return None


def _fermi_shift(
    xp: Any, scaled: Array, counts: Array, cold: Array, smearing: Smearing, shift: float
) -> float:
    """The Fermi level, in units of T from the cold one: by Newton's method within a shrinking bracket."""
    low, high = float(scaled.min()) - 40, float(scaled.max()) + 40
    longest = 10.0 if smearing.monotonic else 0.5
    for _ in range(200):
        x = scaled - shift
        # Electrons gained less holes made, so that a gap does not drown the balance in round-off.
        excess = float(
            (counts * ((1 - cold) * smearing.occupation(xp, x) - cold * smearing.holes(xp, x))).sum()
        )
        slope = abs(float((counts * smearing.slope(xp, x)).sum()))
        if abs(excess) <= 2e-15 * slope + 1e-18 or high - low < 1e-14:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        guess = shift - max(-longest, min(longest, excess / max(slope, 1e-300)))
        shift = guess if low < guess < high else (low + high) / 2
    return shift
