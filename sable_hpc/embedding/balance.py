"""One chemical potential for all fragments (Elliott, Burke, Cohen and Wasserman, Phys. Rev. A 82, 024501).

Each round fills the fragments' present levels to one Fermi level, while a charge shifts them by a hardness
that the last round has shown. So it knows a gap, in which the Fermi level jumps and no electron moves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.forward.fragment import FragmentIterate
from sable_hpc.model.smearing import Smearing

BALANCED = 1e-3  # electrons that the next round would move
_SOFTEST, _FIRST_HARDNESS = 0.01, 0.1  # hartree per electron
_LONGEST = 0.5  # electrons in one round
_FEWEST = 1e-4  # of its electrons, which a fragment keeps


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-10))


@dataclass(frozen=True)
class _Levels:
    """Of one spin of one fragment, on the host."""

    energies: np.ndarray  # (k, band)
    weights: np.ndarray  # the electrons that a band holds at each k
    electrons: float
    temperature: float
    smearing: Smearing

    @classmethod
    def of(cls, part: FragmentIterate, spin: int) -> "_Levels":
        state = part.independent.state
        basis, filling = state.hamiltonian.basis, state.filling
        blocks, to_host = basis.k.of_spin(spin), basis.backend.to_host
        return cls(
            to_host(basis.k.gather(state.energies))[blocks],
            basis.spin.electrons_per_orbital * to_host(basis.k.all_weights)[blocks],
            basis.spin.capacity * basis.system.bands_filled[spin],
            filling.temperature,
            filling.smearing,
        )

    def gain(self, fermi_level: float, hardness: float) -> float:
        def excess(more: float) -> float:
            scaled = (self.energies + hardness * more - fermi_level) / self.temperature
            return (
                float(self.weights @ self.smearing.occupation(np, scaled).sum(axis=1)) - self.electrons - more
            )

        return _root(excess, -self.electrons - 1, 3 * self.energies.shape[1])

    def shift_from(self, before: "_Levels") -> float:
        """Of the band that was being filled."""
        band = int((self.electrons + before.electrons) / 2 / self.weights.sum())
        return float(np.average(self.energies[:, band] - before.energies[:, band], weights=self.weights))


class Balance:
    def __init__(self) -> None:
        self._hardness, self._before = _FIRST_HARDNESS, list[_Levels]()

    def _of_spin(self, levels: list[_Levels]) -> np.ndarray:
        def gains(fermi_level: float) -> np.ndarray:
            return np.array([each.gain(fermi_level, self._hardness) for each in levels])

        low, high = min(each.energies.min() for each in levels), max(each.energies.max() for each in levels)
        if sum(each.electrons for each in levels) < _FEWEST:
            return np.zeros(len(levels))
        reach = 1 + self._hardness * sum(each.electrons for each in levels)
        found = gains(_root(lambda level: gains(level).sum(), low - reach, high + reach))
        return found - found.mean()

    def flow(self, parts: Sequence[FragmentIterate]) -> np.ndarray:
        """The electrons, (fragment, spin), that each should gain. Collective."""
        basis = parts[0].fragment.basis
        by_spin = [[_Levels.of(each, spin) for each in parts] for spin in range(basis.k.spins)]
        now = [each for levels in by_spin for each in levels]
        if self._before:
            pairs = zip(now, self._before, strict=True)
            moved, shifts = np.transpose([(a.electrons - b.electrons, a.shift_from(b)) for a, b in pairs])
            self._hardness = max(float(moved @ shifts / (moved @ moved)), self._hardness / 4, _SOFTEST)
        self._before = now
        found = np.transpose([self._of_spin(levels) for levels in by_spin])
        return basis.comm.broadcast(found * min(1 - _FEWEST, _LONGEST / (np.abs(found).max() + 1e-300)))
