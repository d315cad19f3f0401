"""The error of v_xc at every point, from fields that are each as large as one part of that error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace

# Over a part's local rms. A normal error stays within 1.65 times its own at nine points in ten.
_COVERAGE = 1.8
_BLUR = 2.0  # the width of that local mean, times the cut-off's wave number: about a third of a wave
_EVERYWHERE = 0.3  # of the band's rms. Removing the mean spreads an error over the whole cell.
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


def _blurred(values: np.ndarray, space: FieldSpace, width: float) -> np.ndarray:
    """By a Gaussian that is sampled in real space, so that it is positive on any grid."""
    fractions = np.stack(np.meshgrid(*map(np.fft.fftfreq, values.shape), indexing="ij"), axis=-1)
    kernel = np.exp(-((fractions @ space.cell.vectors) ** 2).sum(axis=-1) / (2 * width**2))
    spectrum = np.fft.fftn(values) * np.fft.fftn(kernel / kernel.sum()).real
    return np.maximum(np.fft.ifftn(spectrum).real, 0)


def half_widths(parts: Sequence[np.ndarray], density: Field, e_cut: float) -> np.ndarray:
    """From independent parts of the error, given on the grid of `density.sample()`.

    A part has the error's size, but its zeros may lie elsewhere. So its local rms is taken where that is
    the larger.
    """
    weights = np.maximum(density.sample()[1], 1e-300)
    squares = sum((part - np.average(part, weights=weights)) ** 2 for part in parts) + 0 * weights
    local = np.maximum(squares, _blurred(squares, density.space, _BLUR / np.sqrt(2 * e_cut)))
    return _COVERAGE * np.sqrt(local + _EVERYWHERE**2 * np.average(squares, weights=weights))


def as_band(values: np.ndarray, space: FieldSpace) -> ErrorBand:
    """From half-widths on the grid `space.exact_shape`."""
    spectrum = np.fft.fftn(np.log(values + _NARROWEST), norm="forward")
    return ErrorBand(space.field(spectrum[tuple(space.m.T)]))
