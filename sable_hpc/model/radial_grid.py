"""The radial grid of a pseudopotential, with its quadratures by Simpson's rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# bohr. Past it a table holds only its tail's noise. pw.x stops here too.
_LAST_RADIUS = 10.0


def simpson_factors(count: int) -> np.ndarray:
    """For an odd number of points at unit spacing."""
    factors = np.where(np.arange(count) % 2, 4 / 3, 2 / 3)
    factors[[0, -1]] = 1 / 3
    return factors


@dataclass(frozen=True, eq=False)
class RadialGrid:
    r: np.ndarray
    steps: np.ndarray  # dr/di

    @classmethod
    def within_reach(cls, r: np.ndarray, steps: np.ndarray) -> "RadialGrid":
        """Of a table's points up to the last radius, and an odd number of them."""
        count = min(len(r), int(np.searchsorted(r, _LAST_RADIUS, side="right")) + 1)
        count -= 1 - count % 2
        return cls(r[:count], steps[:count])

    @cached_property
    def weights(self) -> np.ndarray:
        return simpson_factors(len(self.r)) * self.steps

    def inside(self, values: np.ndarray) -> np.ndarray:
        """The integral from 0 to each r, along the last axis."""
        from scipy.integrate import cumulative_simpson

        return cumulative_simpson(values * self.steps, initial=0)

    def outside(self, values: np.ndarray) -> np.ndarray:
        """The integral from each r to the end."""
        return RadialGrid(self.r[::-1], self.steps[::-1]).inside(values[..., ::-1])[..., ::-1]
