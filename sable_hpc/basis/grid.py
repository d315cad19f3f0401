"""The FFT grid, and the moves between it and coefficients, on the backend.

Inside the solvers a real field is a real vector h_G = Re f_G + Im f_G (its Hartley coefficients).
This keeps Σ|f_G|², keeps multipliers that depend on |G| diagonal, and makes the Hessian real.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.runtime.fusion import fused

_FULL = 0.75  # of the grid, from which the box around the plane waves leaves too few zeros to skip
_KEPT_BYTES = 2**28  # of one transform on a device; larger batches are not bound by launches


def fast_length(least: int) -> int:
    """The smallest length ≥ `least` with no prime factor past 7; the same on every backend."""
    length = least
    while pow(210, 64, length) != 0:
        length += 1
    return length


def to_hartley(coefficients: Array) -> Array:
    return coefficients.real + coefficients.imag


@fused
def _hartley_in_double(real: Array, imaginary: Array) -> Array:
    return (real + imaginary).astype(float)


@fused
def _mixed(rows: Array, mirrored: Array, *, factor: complex) -> Array:
    mixed = mirrored * factor.conjugate()
    mixed += rows * factor
    return mixed


def from_hartley(hartley: Array, mirrored: Array | None = None) -> Array:
    """`mirrored` has the rows at -G, if that is not their reverse."""
    return _mixed(hartley, hartley[..., ::-1] if mirrored is None else mirrored, factor=0.5 + 0.5j)


def to_hartley_pair(coefficients: Array, mirrored: Array | None = None) -> Array:
    """h_1 + i h_2 of two real functions, from the coefficients of f_1 + i f_2. `from_hartley` undoes it."""
    return _mixed(coefficients, coefficients[..., ::-1] if mirrored is None else mirrored, factor=0.5 - 0.5j)


def smallest_grid(m: np.ndarray) -> tuple[int, ...]:
    """A grid on which no two of the indices m (n, d) fall together.

    In an oblique cell it is smaller than the box around them, by 40% for a face-centred lattice.
    """

    def separates(shape: list[int]) -> bool:
        return bool(np.bincount(np.ravel_multi_index(tuple(m.T), shape, mode="wrap")).max() == 1)

    shape = [fast_length(2 * int(reach) + 1) for reach in np.abs(m).max(axis=0)]
    shrinking = list(range(len(shape))) if len(shape) > 1 else []
    while shrinking:
        axis = max(shrinking, key=shape.__getitem__)
        shorter = next((n for n in range(shape[axis] - 1, 0, -1) if fast_length(n) == n), 0)
        if shorter and separates([*shape[:axis], shorter, *shape[axis + 1 :]]):
            shape[axis] = shorter
        else:
            shrinking.remove(axis)
    return tuple(shape)


def _complex_like(array: Array) -> np.dtype:
    """Transforms keep the precision that they are given."""
    return np.result_type(array.dtype, np.complex64)


class Transform:
    """Between coefficients on a set of indices m (n, d) and values on a grid of `shape`.

    Axes are padded one at a time, so lines that hold only zeros are never transformed.
    """

    _odd_box = False

    def __init__(self, backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> None:
        self.backend, self.shape, self.points = backend, shape, math.prod(shape)
        # Along each axis the box holds the frequencies from -(side // 2) up, modulo the grid's length.
        sides = np.minimum(2 * np.abs(m).max(axis=0) + 1, shape)
        self._box = tuple(int(side) | self._odd_box for side in sides)
        slots = np.ravel_multi_index(tuple(((m + sides // 2) % sides).T), self._box)
        self._fills_box = np.array_equal(slots, np.arange(math.prod(self._box)))
        self._slots = backend.to_device(slots)

    def to_grid(self, coefficients: Array) -> Array:
        """(..., n) to Σ_G c_G exp(iG·r), of shape (..., points)."""
        batch, data = coefficients.shape[:-1], coefficients
        if not self._fills_box:
            data = self.backend.xp.zeros((*batch, math.prod(self._box)), dtype=_complex_like(data))
            data[..., self._slots] = coefficients
        return self._spread(data.reshape((math.prod(batch), *self._box))).reshape((*batch, self.points))

    def from_grid(self, scratch: Array) -> Array:
        """(..., points) to coefficients (..., n). Complex input may be overwritten."""
        batch = scratch.shape[:-1]
        data = self._collect(
            scratch.astype(_complex_like(scratch), copy=False).reshape((math.prod(batch), *self.shape))
        )
        data = data.reshape((*batch, math.prod(self._box)))
        return (data if self._fills_box else data[..., self._slots]) * (1 / self.points)

    def real_to_grid(self, hartley: Array) -> Array:
        """The values of real fields, from their Hartley coefficients."""
        return self.to_grid(from_hartley(hartley)).real

    def real_from_grid(self, values: Array) -> Array:
        """The inverse, in double precision."""
        found = self.from_grid(values)
        return _hartley_in_double(found.real, found.imag)

    def convolve(self, scratch: Array, kernel: Array) -> Array:
        """Multiply the unscaled spectrum of (..., points) by `kernel`, which is in the FFT's order."""
        axes = tuple(range(-len(self.shape), 0))
        spectrum = self.backend.fftn(scratch.reshape(*scratch.shape[:-1], *self.shape), axes)
        spectrum *= kernel.reshape(*kernel.shape[:-1], *self.shape)
        return self.backend.fftn(spectrum, axes, inverse=True).reshape(scratch.shape)

    def _spread(self, data: Array) -> Array:
        for axis, (side, length) in enumerate(zip(self._box, self.shape, strict=True), 1):
            before, low = (slice(None),) * axis, side // 2
            padded = self.backend.xp.zeros(
                (*data.shape[:axis], length, *data.shape[axis + 1 :]), dtype=_complex_like(data)
            )
            padded[(*before, slice(side - low))] = data[(*before, slice(low, None))]
            padded[(*before, slice(length - low, None))] = data[(*before, slice(low))]
            data = self.backend.ifft(padded, axis)
        return data

    def _collect(self, data: Array) -> Array:
        for axis in range(len(self.shape), 0, -1):
            before, side, length = (slice(None),) * axis, self._box[axis - 1], self.shape[axis - 1]
            data, low = self.backend.fft(data, axis), side // 2
            halves = data[(*before, slice(length - low, None))], data[(*before, slice(side - low))]
            data = self.backend.xp.concatenate(halves, axis=axis)
        return data


class FullTransform(Transform):
    """On the host, for plane waves that reach most of the grid's lines, as a field's do."""

    def __init__(self, backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> None:
        self.backend, self.shape, self.points = backend, shape, math.prod(shape)
        self._slots = backend.to_device(np.ravel_multi_index(tuple(m.T), shape, mode="wrap"))
        self._axes = tuple(range(1, len(shape) + 1))
        # A real field needs half of its spectrum, and the other half is the conjugate at -G.
        self._half_shape = (*shape[:-1], shape[-1] // 2 + 1)
        is_held = m[:, -1] % shape[-1] < self._half_shape[-1]
        self._held, self._signs = np.flatnonzero(is_held), np.where(is_held, 1, -1).astype(np.int8)
        self._half_slots = np.ravel_multi_index(
            tuple((m.T * self._signs) % np.c_[list(shape)]), self._half_shape
        )

    def _transformed(self, scratch: Array, inverse: bool) -> Array:
        grids = scratch.reshape(math.prod(scratch.shape[:-1]), *self.shape)
        return self.backend.fftn(grids, self._axes, inverse).reshape(scratch.shape)

    def to_grid(self, coefficients: Array) -> Array:
        spectra = self.backend.xp.zeros((*coefficients.shape[:-1], self.points), _complex_like(coefficients))
        spectra[..., self._slots] = coefficients
        return self._transformed(spectra, inverse=True)

    def from_grid(self, scratch: Array) -> Array:
        return self._transformed(scratch, inverse=False).take(self._slots, axis=-1) * (1 / self.points)

    def real_to_grid(self, hartley: Array) -> Array:
        from scipy import fft

        rows = hartley.reshape(-1, hartley.shape[-1])
        spectra = np.zeros((len(rows), math.prod(self._half_shape)), _complex_like(rows))
        held = from_hartley(rows.take(self._held, axis=1), rows[:, ::-1].take(self._held, axis=1))
        spectra[:, self._half_slots[self._held]] = held
        spectra = spectra.reshape(len(rows), *self._half_shape)
        values = fft.irfftn(spectra, self.shape, self._axes, norm="forward", overwrite_x=True)
        return values.reshape(*hartley.shape[:-1], self.points)

    def real_from_grid(self, values: Array) -> Array:
        from scipy import fft

        spectra = fft.rfftn(values.reshape(-1, *self.shape), axes=self._axes, norm="forward")
        found = spectra.reshape(*values.shape[:-1], math.prod(self._half_shape)).take(
            self._half_slots, axis=-1
        )
        return _hartley_in_double(found.real, found.imag * self._signs)


@dataclass(frozen=True)
class _Batch:
    """Grids for a device's FFT, of which the first are `needed`, as (..., points)."""

    grids: Array
    needed: Array
    places: Array  # of the coefficients (..., n), counted through all grids


class DeviceTransform(Transform):
    """One transform of the whole grid, since a GPU is slowed more by many kernels than by their zeros.

    Each size of batch needs an FFT plan of its own, so batches are padded to a few sizes.
    """

    def __init__(self, backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> None:
        self.backend, self.shape, self.points = backend, shape, math.prod(shape)
        self._slots = backend.to_device(np.ravel_multi_index(tuple(m.T), shape, mode="wrap"))
        self._axes = tuple(range(1, len(shape) + 1))
        self._kept: dict[tuple[Any, ...], _Batch] = {}

    @staticmethod
    def _padded(count: int) -> int:
        """A power of two, or three quarters of one."""
        step = max(1, 2 ** (count - 1).bit_length() // 4)
        return -(-count // step) * step

    def _batch(self, like: Array, is_spectrum: bool) -> _Batch:
        """Small ones are kept. A device's FFT leaves its input alone, so the zeros of a spectrum stay."""
        xp, shape, kind = self.backend.xp, like.shape[:-1], _complex_like(like)
        if (batch := self._kept.get((shape, kind, is_spectrum))) is None:
            count = math.prod(shape)
            grids = xp.zeros((self._padded(count), *self.shape), dtype=kind)
            places = self.points * xp.arange(count).reshape(*shape, 1) + self._slots
            batch = _Batch(grids, grids[:count].reshape(*shape, self.points), places)
            if grids.nbytes + sum(each.grids.nbytes for each in self._kept.values()) < _KEPT_BYTES:
                self._kept[shape, kind, is_spectrum] = batch
        return batch

    def to_grid(self, coefficients: Array) -> Array:
        batch, count = self._batch(coefficients, is_spectrum=True), math.prod(coefficients.shape[:-1])
        batch.needed[..., self._slots] = coefficients
        values = self.backend.fftn(batch.grids, self._axes, inverse=True)
        return (values if len(values) == count else values[:count]).reshape(batch.needed.shape)

    def from_grid(self, scratch: Array) -> Array:
        batch = self._batch(scratch, is_spectrum=False)
        self.backend.xp.multiply(scratch, 1 / self.points, out=batch.needed)
        return self.backend.fftn(batch.grids, self._axes).take(batch.places)


def _mirror_mixed(box: Array, sign: int) -> Array:
    """Between the coefficients of exp(iGx) and of cos Gx + sin Gx, along the first two axes of a box."""
    mixed = box - box[:, ::-1, ::-1]
    mixed *= sign * 1j
    mixed += box[:, ::-1]
    mixed += box[:, :, ::-1]
    return mixed


def _along(matrix: Array, data: Array, axis: int) -> Array:
    """A real matrix takes the real and imaginary parts as columns, at half the cost of a complex one."""
    before, after = data.shape[:axis], data.shape[axis + 1 :]
    if not after:
        return (data.reshape(math.prod(before), data.shape[axis]) @ matrix.T).reshape((*before, len(matrix)))
    columns = data.reshape(math.prod(before), data.shape[axis], math.prod(after)).view(matrix.dtype)
    return (matrix @ columns).view(data.dtype).reshape((*before, len(matrix), *after))


class MatrixTransform(Transform):
    """The same sums as matrix products. In three dimensions, on short axes, a CPU does them faster."""

    _odd_box = True  # so that -G is in the box with G

    def __init__(self, backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> None:
        super().__init__(backend, m, shape)
        self._matrices: dict[tuple[int, np.dtype], list[Array]] = {}

    def _waves(self, sign: int, dtype: np.dtype) -> list[Array]:
        """For each axis exp(±iGx), as (x, G) for + and (G, x) for -; or the real waves that stand for it."""
        if (key := (sign, dtype)) not in self._matrices:
            found = []
            for axis, (length, side) in enumerate(zip(self.shape, self._box, strict=True)):
                frequencies = np.arange(side) - side // 2
                angles = 2 * np.pi * (np.outer(np.arange(length), frequencies) % length / length)
                waves = np.exp(sign * 1j * angles).astype(dtype)
                if axis < 2:
                    waves = ((np.cos(angles) + np.sin(angles)) / math.sqrt(2)).astype(waves.real.dtype)
                found.append(self.backend.to_device(np.ascontiguousarray(waves if sign > 0 else waves.T)))
            self._matrices[key] = found
        return self._matrices[key]

    def _apply(self, data: Array, sign: int) -> Array:
        """The box grows along its last axis first, and shrinks along it last."""
        matrices = self._waves(sign, data.dtype)
        for axis in (1, 2, 3)[::-sign]:
            data = _along(matrices[axis - 1], data, axis)
        return data

    def _spread(self, data: Array) -> Array:
        data = np.require(data, _complex_like(data), "C")
        return self._apply(_mirror_mixed(data, 1), 1)

    def _collect(self, data: Array) -> Array:
        return _mirror_mixed(self._apply(np.require(data, requirements="C"), -1), -1)


def suits_matrices(backend: Backend, shape: tuple[int, ...]) -> bool:
    """Whether products with DFT matrices beat the FFT. The longest axis is done while the box is smallest."""
    return len(shape) == 3 and 1.5 * sum(shape) - 0.5 * max(shape) <= 4 * backend.longest_matrix_transform


def transform(backend: Backend, m: np.ndarray, shape: tuple[int, ...]) -> Transform:
    if backend.name == "cupy":
        return DeviceTransform(backend, m, shape)
    if len(shape) == 3 and np.minimum(np.ptp(m, axis=0) + 1, shape).prod() > _FULL * math.prod(shape):
        return FullTransform(backend, m, shape)
    return (MatrixTransform if suits_matrices(backend, shape) else Transform)(backend, m, shape)
