"""The error of v_xc at every point, from fields that are each as large as one part of that error."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace

COVERAGE = 1.645  # a normal error stays within this many of its standard deviations in nine cases of ten
_NARROWEST = 1e-15  # hartree


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBand:
    """The half-width, in hartree, within which the true v_xc lies at nine points in ten or more.

    The difference is taken less its mean over the electrons. Use it as you would a `Field`.
    """

    logarithm: Field  # smooth, though the band spans decades

    def sample(self, points: int | Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Positions and values on the grid of `points`, as `Field.sample` gives them."""
        positions, values = self.logarithm.sample(points)
        return positions, np.exp(values)

    def __call__(self, positions: Any) -> np.ndarray:
        """Values at Cartesian `positions` in bohr."""
        return np.exp(self.logarithm(positions))

    def __repr__(self) -> str:
        values = self.sample()[1]
        return f"ErrorBand(from {values.min():.1e} to {values.max():.1e} hartree)"


def widths_of_squares(squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A part has the error's size, but its zeros may lie elsewhere. So no point gets less than the rms."""
    return COVERAGE * np.sqrt(np.maximum(squares, np.average(squares, weights=weights)))


def half_widths(parts: Iterable[np.ndarray], density: np.ndarray) -> np.ndarray:
    """From independent parts of the error, given on the grid of the `density`."""
    weights = np.maximum(density, 1e-300)
    squares = sum((part - np.average(part, weights=weights)) ** 2 for part in parts) + 0 * weights
    return widths_of_squares(squares, weights)


def as_band(values: np.ndarray, space: FieldSpace) -> ErrorBand:
    """From half-widths on the grid `space.exact_shape`."""
    logarithm = np.log(values + _NARROWEST)
    # Cut off sharply, the series would ring, and pinch the band at a nucleus.
    window = 1 - space.g_squared / space.g_squared.max()

    def smoothed(on_grid: np.ndarray) -> Field:
        return space.field(window * np.fft.fftn(on_grid, norm="forward")[tuple(space.m.T)])

    rounded = smoothed(logarithm)
    lost_peaks = np.maximum(logarithm - np.asarray(rounded), 0)
    return ErrorBand(rounded + smoothed(lost_peaks))
