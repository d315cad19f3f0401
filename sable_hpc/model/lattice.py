"""The unit cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, finite_array


@dataclass(frozen=True, eq=False)
class Lattice:
    vectors: np.ndarray  # (d, d), one row per lattice vector, in bohr

    @classmethod
    def of(cls, value: Any, name: str = "lattice") -> "Lattice":
        """From a length, or from one row per lattice vector."""
        if isinstance(value, Lattice):
            return value
        vectors = finite_array(name, value)
        if vectors.size == 1:
            vectors = vectors.reshape(1, 1)
            if vectors[0, 0] <= 0:
                raise InputError(f"{name} must be a positive length, not {vectors[0, 0]:g}")
        if vectors.shape not in ((1, 1), (2, 2), (3, 3)):
            raise InputError(
                f"{name} must be a length, or one row per lattice vector in 2 or 3 dimensions, "
                "such as [[4.0, 0.0], [0.9, 3.6]]"
            )
        lengths = np.linalg.norm(vectors, axis=1)
        if abs(np.linalg.det(vectors)) <= 1e-8 * lengths.prod():
            raise InputError(f"{name} is singular: its vectors are linearly dependent")
        if lengths.min() < 1e-6 or lengths.max() > 1e6:
            raise InputError(f"{name} vectors must be from 1e-6 to 1e6 bohr long")
        vectors.setflags(write=False)
        return cls(vectors)

    @property
    def dimension(self) -> int:
        return len(self.vectors)

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> np.ndarray:
        """Rows b_i, with b_i · a_j = 2π δ_ij."""
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    def matches(self, other: "Lattice", tolerance: float = 1e-10) -> bool:
        return self.dimension == other.dimension and bool(
            np.abs(self.vectors - other.vectors).max() <= tolerance * np.abs(self.vectors).max()
        )

    def multiples_of(self, smaller: "Lattice") -> np.ndarray | None:
        """The whole numbers M with these vectors = M · those, if this is a supercell of that one."""
        if self.dimension != smaller.dimension:
            return None
        multiples = self.vectors @ np.linalg.inv(smaller.vectors)
        whole = np.rint(multiples)
        fits = (
            np.abs(multiples - whole).max() < 1e-4 * np.abs(whole).max() and abs(np.linalg.det(whole)) > 0.5
        )
        return whole.astype(int) if fits else None

    def point(self, name: str, value: Any) -> np.ndarray:
        """`value` as a Cartesian vector of this cell's dimension."""
        point = np.atleast_1d(finite_array(name, value))
        if point.shape != (self.dimension,):
            raise InputError(f"{name} must have {self.dimension} component(s), like the lattice: got {value}")
        return point

    def grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """Cartesian points Σ (i_j / shape_j) a_j, of shape (*shape, d)."""
        fractions = np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij")
        return np.stack(fractions, axis=-1) @ self.vectors
