"""The FFT grid, and the moves between it and coefficients, on the backend.

Inside the solvers a real field is a real vector h_G = Re f_G + Im f_G (its Hartley coefficients).
This keeps Σ|f_G|², keeps multipliers that depend on |G| diagonal, and makes the Hessian real.
"""

import math

import numpy as np

from sable_hpc.runtime.backend import Array, Backend


def fast_length(least: int) -> int:
    """The smallest length ≥ `least` with no prime factor past 7; the same on every backend."""
    length = least
    while pow(210, 64, length) != 0:
        length += 1
    return length


def to_hartley(coefficients: Array) -> Array:
    return coefficients.real + coefficients.imag


def from_hartley(hartley: Array) -> Array:
    return (0.5 + 0.5j) * hartley + (0.5 - 0.5j) * hartley[..., ::-1]


class Transform:
    """Between coefficients on a set of indices m (n, d) and values on a grid of `shape`.

    Axes are padded one at a time, so lines that hold only zeros are never transformed: for
    orbitals in three dimensions that saves about 40%.
    """

    def __init__(self, backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> None:
        self.backend, self.shape, self.points = backend, shape, math.prod(shape)
        self._reach = [int(r) for r in np.abs(m).max(axis=0)]
        self._box = tuple(2 * r + 1 for r in self._reach)
        self._fills_box = len(m) == math.prod(self._box)
        self._slots = backend.to_device(np.ravel_multi_index(tuple((m + self._reach).T), self._box))

    def to_grid(self, coefficients: Array) -> Array:
        """(..., n) to Σ_G c_G exp(iG·r), of shape (..., points)."""
        xp, batch = self.backend.xp, coefficients.shape[:-1]
        data = coefficients
        if not self._fills_box:
            data = xp.zeros((*batch, math.prod(self._box)), dtype=complex)
            data[..., self._slots] = coefficients
        data = data.reshape((*batch, *self._box))
        for axis, (reach, length) in enumerate(zip(self._reach, self.shape, strict=True), len(batch)):
            before = (slice(None),) * axis
            padded = xp.zeros((*data.shape[:axis], length, *data.shape[axis + 1 :]), dtype=complex)
            padded[(*before, slice(reach + 1))] = data[(*before, slice(reach, None))]
            padded[(*before, slice(length - reach, None))] = data[(*before, slice(reach))]
            data = self.backend.ifft(padded, axis)
        return data.reshape((*batch, self.points))

    def from_grid(self, scratch: Array) -> Array:
        """(..., points) to coefficients (..., n). Complex input may be overwritten."""
        xp, batch = self.backend.xp, scratch.shape[:-1]
        data = scratch.astype(complex, copy=False).reshape((*batch, *self.shape))
        for index in reversed(range(len(self.shape))):
            axis, reach, length = len(batch) + index, self._reach[index], self.shape[index]
            before = (slice(None),) * axis
            data = self.backend.fft(data, axis)
            halves = data[(*before, slice(length - reach, None))], data[(*before, slice(reach + 1))]
            data = xp.concatenate(halves, axis=axis)
        data = data.reshape((*batch, math.prod(self._box)))
        return (data if self._fills_box else data[..., self._slots]) * (1 / self.points)
