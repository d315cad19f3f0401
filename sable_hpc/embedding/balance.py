"""One chemical potential for all fragments (Elliott, Burke, Cohen and Wasserman, Phys. Rev. A 82, 024501).

The counts are iterated by Anderson's method. Its step fills each fragment's present levels, which a charge
shifts by a typical hardness. So it knows a gap, in which the Fermi level jumps and no electron moves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sable_hpc.forward.fragment import FragmentIterate
from sable_hpc.model.smearing import GAUSSIAN

BALANCED = 1e-3  # electrons that the next step would move
_HARDNESS = 0.1  # hartree per electron
_LONGEST = 0.5  # electrons in one step
_FEWEST = 1e-3  # electrons that a fragment keeps


def _root(function: Any, low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-10))


def _gain(part: FragmentIterate, spin: int) -> tuple[float, Any]:
    """Its Fermi level; and the electrons that it gains, as a function of the common one."""
    state = part.independent.state
    basis, filling = state.hamiltonian.basis, state.filling
    blocks, fermi = basis.k.of_spin(spin), filling.fermi_levels[spin]
    levels = basis.backend.to_host(basis.k.gather(state.energies))[blocks]
    weights = basis.spin.electrons_per_orbital * basis.backend.to_host(basis.k.all_weights)[blocks]
    smearing = filling.smearing if filling.smearing.monotonic else GAUSSIAN

    def count(level: float) -> float:
        return float(weights @ smearing.occupation(np, (levels - level) / filling.temperature).sum(axis=1))

    def gain(common: float) -> float:
        most = 1 + basis.system.electrons + levels.shape[1] * 2
        return _root(lambda more: count(common - _HARDNESS * more) - count(fermi) - more, -most, most)

    return max(fermi, float(levels.min()) - 1), gain


def flow(parts: Sequence[FragmentIterate]) -> np.ndarray:
    """The electrons, (fragment, spin), that each would gain. Collective."""

    def of_spin(spin: int) -> list[float]:
        levels, gains = zip(*(_gain(each, spin) for each in parts), strict=True)
        common = _root(lambda level: sum(gain(level) for gain in gains), min(levels) - 1, max(levels) + 1)
        found = np.array([gain(common) for gain in gains])
        return (found - found.mean()).tolist()

    basis = parts[0].fragment.basis
    return basis.comm.broadcast(np.transpose([of_spin(spin) for spin in range(basis.k.spins)]))


def next_counts(counts: list[np.ndarray], flows: list[np.ndarray]) -> np.ndarray:
    """From all those so far."""
    depth = flows[-1].size - flows[-1].shape[1] + 1
    tried, found = (np.reshape(each[-depth:], (-1, flows[-1].size)) for each in (counts, flows))
    amounts = np.linalg.lstsq(np.diff(found, axis=0).T, found[-1], rcond=1e-3)[0]
    step = found[-1] - amounts @ np.diff(tried + found, axis=0)
    if step @ found[-1] <= 0:  # it would lead uphill
        step = found[-1]
    step = step.reshape(flows[-1].shape)
    room = np.where(step < 0, np.maximum(counts[-1] - _FEWEST, 0), np.inf) / (np.abs(step) + 1e-300)
    return counts[-1] + step * min(1.0, _LONGEST / np.abs(step).max(), room[np.abs(step) > 1e-9].min())
