"""Real periodic fields, as Fourier coefficients on the host, with their norms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, choice, finite_array, integer, number
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.potentials import lookup


@dataclass(frozen=True, eq=False)
class FieldSpace:
    """The wave vectors of densities and potentials. Reversing their order turns G into -G."""

    cell: Lattice
    m: np.ndarray  # (n, d) integers, G = m · (b1, b2, b3)
    gamma: float  # the default screening of the norms

    @cached_property
    def g_squared(self) -> np.ndarray:
        return ((self.m @ self.cell.reciprocal) ** 2).sum(axis=1)

    @property
    def origin(self) -> int:
        """The index of G = 0."""
        return len(self.m) // 2

    @property
    def exact_shape(self) -> tuple[int, ...]:
        """The smallest grid that holds every field of this space."""
        return tuple(int(n) for n in 2 * np.abs(self.m).max(axis=0) + 1)

    @cached_property
    def _reach(self) -> np.ndarray:
        return np.abs(self.m).max(axis=0)

    @cached_property
    def _indices(self) -> np.ndarray:
        table = np.full(2 * self._reach + 3, -1)  # with a rim, on which all that lies outside falls
        table[tuple(self.m.T)] = np.arange(len(self.m))
        return table

    def index(self, m: np.ndarray) -> np.ndarray:
        """The place of each of m (..., d) in this space, or -1."""
        return self._indices[tuple(np.moveaxis(np.clip(m, -self._reach - 1, self._reach + 1), -1, 0))]

    def images(self, rotation: np.ndarray) -> np.ndarray:
        """The place of each m R, or -1."""
        return self.index((rotation.T @ self.m.T.astype(float)).astype(int).T)  # by BLAS, and axis by axis

    def phases(self, translation: np.ndarray) -> np.ndarray:
        """exp(2πi m·t) for a fractional translation t."""
        if not np.any(translation):
            return np.ones(len(self.m), dtype=complex)
        axes = zip(self.m.T, self._reach, translation, strict=True)
        return np.prod([np.exp(2j * np.pi * t * np.arange(-n, n + 1))[m + n] for m, n, t in axes], axis=0)

    def matches(self, other: "FieldSpace") -> bool:
        return self is other or (self.cell.matches(other.cell) and np.array_equal(self.m, other.m))

    def field(self, coefficients: np.ndarray) -> "Field":
        return Field(self, np.asarray(coefficients, dtype=complex))

    def constant(self, value: float) -> "Field":
        return self.field(value * (self.g_squared == 0))

    def adopt(self, field: "Field") -> "Field":
        """A field of the same cell, cut or padded to this space."""
        if not self.cell.matches(field.space.cell, 1e-6):
            theirs, ours = field.space.cell.vectors.tolist(), self.cell.vectors.tolist()
            raise InputError(f"the field's lattice {theirs} is not the system's {ours}")
        return self.field(lookup(field.space.m, field.coefficients, self.m))


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """A real periodic function, f(r) = Σ_G f_G exp(iG·r): a density per bohr^d, or a potential in hartree.

    Fields of one cell add and subtract, at any cut-offs. They also add numbers, and multiply and divide by
    them. `np.asarray(field)` gives the values of `sample()`.

    Attributes:
        coefficients: The complex f_G, (n,), in the order of `m`.
    """

    space: FieldSpace
    coefficients: np.ndarray

    __array_ufunc__ = None  # a NumPy scalar on the left must defer to __rmul__

    @property
    def m(self) -> np.ndarray:
        """The integers (n, d) of each G = m · (b1, b2, b3), with both signs."""
        return self.space.m

    @property
    def mean(self) -> float:
        """f_0, the mean over the cell."""
        return float(self.coefficients[self.space.origin].real)

    @property
    def integral(self) -> float:
        """Ω f_0: for a density, the electrons per cell."""
        return self.mean * self.space.cell.volume

    def sample(self, points: int | Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The exact values on the grid Σ (i_j / n_j) a_j.

        Args:
            points: The n_j: one number, or one per direction. By default the fewest that hold the field.

        Returns:
            Positions in bohr, (n_1, ..., n_d, d) or in one dimension (n,); and values, (n_1, ..., n_d).
        """
        cell = self.space.cell
        counts: Any = self.space.exact_shape if points is None else points
        counts = [counts] * cell.dimension if np.ndim(counts) == 0 else counts
        if len(counts) != cell.dimension:
            raise InputError(f"points must be one number, or one for each of {cell.dimension} directions")
        shape = tuple(integer("points", n, least=1) for n in counts)
        positions = cell.grid(shape)
        return (positions[:, 0] if cell.dimension == 1 else positions), self._values(shape)

    def _values(self, shape: tuple[int, ...]) -> np.ndarray:
        folded = np.zeros(shape, dtype=complex)
        np.add.at(folded, tuple((self.m % shape).T), self.coefficients)
        return np.fft.ifftn(folded, norm="forward", out=folded).real.copy()

    def __call__(self, positions: Any) -> np.ndarray:
        """Values at Cartesian `positions` in bohr: of any shape in one dimension, and (..., d) otherwise."""
        cell = self.space.cell
        points = finite_array("positions", positions)
        if cell.dimension == 1:
            points = points[..., None]
        if points.shape[-1:] != (cell.dimension,):
            raise InputError(f"positions must have {cell.dimension} components")
        box = np.zeros(self.space.exact_shape, dtype=complex)
        reach = np.array(box.shape) // 2
        box[tuple((self.m + reach).T)] = self.coefficients
        angles = points.reshape(-1, cell.dimension) @ cell.reciprocal.T

        def sum_by_axes(some: np.ndarray) -> np.ndarray:
            waves = [np.exp(1j * np.outer(np.arange(-n, n + 1), some[:, i])) for i, n in enumerate(reach)]
            partial = box @ waves.pop()
            while waves:
                partial = (partial * waves.pop()).sum(axis=-2)
            return partial.real

        blocks = np.array_split(angles, 1 + len(angles) * max(box.size // box.shape[-1], len(box)) // 2**20)
        return np.concatenate(list(map(sum_by_axes, blocks))).reshape(points.shape[:-1])

    def _metric(self, gamma: float | None) -> np.ndarray:
        screening = self.space.gamma if gamma is None else number("gamma", gamma, above=0)
        return screening**2 + self.space.g_squared

    def norm(self, space: str = "X", *, gamma: float | None = None) -> float:
        """The root of Ω Σ (γ² + G²)^p |f_G|², in atomic units.

        Args:
            space: "X" for densities (p = -1), "X*" for potentials (p = 1), or "L2" (p = 0).
            gamma: γ in 1/bohr; by default the system's.
        """
        power = {"X": -1, "X*": 1, "L2": 0}[choice("space", space, ("X", "X*", "L2"))]
        squares = np.abs(self.coefficients) ** 2 * self._metric(gamma) ** power
        return float(np.sqrt(self.space.cell.volume * squares.sum()))

    def dual(self, *, gamma: float | None = None) -> "Field":
        """The duality map from X to X*: (Jf)_G = f_G / (γ² + G²), with `gamma` as for `norm`."""
        return self.space.field(self.coefficients / self._metric(gamma))

    def pair(self, other: "Field") -> float:
        """The integral over the cell of the product with the field `other`."""
        _, ours, theirs = self._with(other)
        return float(self.space.cell.volume * np.vdot(ours, theirs).real)

    def truncated(self, g_cut: float) -> "Field":
        """Without the components with |G| > `g_cut` · |b1|."""
        limit = number("truncate", g_cut, least=0, infinite=True) ** 2
        kept = self.space.g_squared <= limit * (self.space.cell.reciprocal[0] ** 2).sum() * (1 + 1e-12)
        return self.space.field(self.coefficients * kept)

    def _with(self, other: "Field | float") -> tuple[FieldSpace, np.ndarray, np.ndarray]:
        """A space that holds both, and their coefficients in it."""
        space = self.space
        if not isinstance(other, Field):
            other = space.constant(number("a constant added to a field", other))
        if space.matches(other.space):
            return space, self.coefficients, other.coefficients
        if not space.cell.matches(other.space.cell, 1e-6):
            raise InputError("the two fields have different lattices")
        space = FieldSpace(space.cell, np.unique(np.concatenate([self.m, other.m]), axis=0), space.gamma)
        return space, space.adopt(self).coefficients, space.adopt(other).coefficients

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._values(self.space.exact_shape), dtype)

    def __add__(self, other: "Field | float") -> "Field":
        space, ours, theirs = self._with(other)
        return Field(space, ours + theirs)

    __radd__ = __add__

    def __sub__(self, other: "Field | float") -> "Field":
        space, ours, theirs = self._with(other)
        return Field(space, ours - theirs)

    def __mul__(self, factor: float) -> "Field":
        return Field(self.space, self.coefficients * number("the factor of a field", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Field":
        return self * (1 / divisor)

    def __neg__(self) -> "Field":
        return self * -1.0

    def __repr__(self) -> str:
        return f"Field({len(self.m)} components, mean {self.mean:.6g})"
