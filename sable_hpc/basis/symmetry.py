"""A crystal's space group, or its magnetic space group.

An operation x → R x + t of fractional positions leaves a field as it is if f_{mR} = f_m exp(2πi m·t).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.mesh import with_time_reversal
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.system import System

POSITION_TOLERANCE = 1e-4  # bohr; about pw.x's


def spglib_cell(system: System) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Atoms of one element count as different if their starting moments do."""
    kinds = [(atom.element, 0.0 if system.unpaired is None else atom.moment) for atom in system.atoms]
    return system.lattice, system.positions, [kinds.index(kind) + 1 for kind in kinds]


def proper_rotations(rotations: np.ndarray, cell: Lattice) -> np.ndarray:
    """In Cartesian axes, and without any inversion, which a spin does not feel."""
    turned = cell.vectors.T @ rotations @ np.linalg.inv(cell.vectors.T)
    left, _, right = np.linalg.svd(turned)  # a lattice may be typed with few digits
    return left @ right * np.sign(np.linalg.det(turned))[..., None, None]


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    rotations: np.ndarray  # (n, 3, 3), whole numbers
    translations: np.ndarray  # (n, 3)
    # (n,): which come with time reversal, if that is no symmetry by itself.
    reversals: np.ndarray | None = None

    @classmethod
    def trivial(cls, is_magnetic: bool = False) -> "SpaceGroup":
        return cls(np.eye(3, dtype=int)[None], np.zeros((1, 3)), np.zeros(1, bool) if is_magnetic else None)

    @classmethod
    def of(cls, system: System) -> "SpaceGroup":
        """Of the atoms; for non-collinear spins, with their moments."""
        import spglib

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if system.non_collinear:
                cell = *spglib_cell(system), [atom.moment_vector for atom in system.atoms]
                found = spglib.get_magnetic_symmetry(cell, symprec=POSITION_TOLERANCE)
            else:
                found = spglib.get_symmetry(spglib_cell(system), symprec=POSITION_TOLERANCE)
        if found is None:
            return cls.trivial(system.non_collinear)
        # Positions typed as 0.33333 leave an error in translations that are meant to be simple fractions.
        translations, simple = found["translations"], np.rint(24 * found["translations"]) / 24
        return cls(
            found["rotations"].astype(int),
            simple if np.abs(translations - simple).max() < 3e-5 else translations,
            found["time_reversals"].astype(bool) if system.non_collinear else None,
        )

    def __len__(self) -> int:
        return len(self.rotations)

    @cached_property
    def _first_of_each_rotation(self) -> np.ndarray:
        return np.sort(np.unique(self.rotations, axis=0, return_index=True)[1])

    @property
    def point_group(self) -> np.ndarray:
        return self.rotations[self._first_of_each_rotation]

    @property
    def _signs(self) -> np.ndarray:
        return np.ones(len(self), int) if self.reversals is None else 1 - 2 * self.reversals

    @property
    def signed_rotations(self) -> np.ndarray:
        return self.rotations * self._signs[:, None, None]

    @property
    def on_k(self) -> np.ndarray:
        """The matrices that take a k-point to its equals. Time reversal takes it to -k."""
        if self.reversals is None:
            return with_time_reversal(self.point_group)
        return np.unique(self.signed_rotations, axis=0)

    @property
    def with_signs(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Operations that lead to all equal k-points, each after the sign that time reversal gives it."""
        if self.reversals is None:
            return [(sign, *each) for sign in (1, -1) for each in self.cosets]
        return list(zip(self._signs.tolist(), self.rotations, self.translations, strict=True))

    def spin_rotations(self, cell: Lattice) -> np.ndarray:
        """S of each operation, (n, 3, 3): a magnetisation has it if m(R x + t) = S m(x)."""
        return proper_rotations(self.rotations, cell) * self._signs[:, None, None]

    @property
    def cosets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """One operation for each rotation."""
        return [(self.rotations[i], self.translations[i]) for i in self._first_of_each_rotation]

    @property
    def pure_translations(self) -> np.ndarray:
        return self.translations[(self.rotations == np.eye(3)).all(axis=(1, 2))]

    def keeping(self, kept: Sequence[bool] | np.ndarray) -> "SpaceGroup":
        """A subgroup of the `kept` operations. A tolerance may pass two and fail their product."""
        kept = np.array(kept)
        if kept.all():
            return self
        rotations, translations, signs = self.rotations[kept], self.translations[kept], self._signs[kept]
        probe = np.array([1.0, 2**0.5, 3**0.5]) / 7  # a point that no operation keeps
        images = rotations @ probe + translations
        closed = []
        for rotation, translation, sign in zip(rotations, translations, signs, strict=True):
            apart = (images @ rotation.T + translation)[:, None] - images
            is_same = (np.abs(apart - np.rint(apart)).max(axis=2) < 1e-4) & (sign * signs[:, None] == signs)
            closed.append(is_same.any(axis=1).all())
        reversals = None if self.reversals is None else self.reversals[kept]
        return SpaceGroup(rotations, translations, reversals).keeping(closed)

    def asymmetry(self, field: Field | Sequence[Field], scale: float) -> np.ndarray:
        """For each operation, how far it moves a field or a magnetisation's three, in X and over `scale`."""
        fields = [field] if isinstance(field, Field) else field
        space, values = fields[0].space, np.array([each.coefficients for each in fields])
        turns = np.ones((len(self), 1, 1)) if len(fields) == 1 else self.spin_rotations(space.cell)
        metric, moved = space.cell.volume / (space.gamma**2 + space.g_squared), np.zeros(len(self))
        for rotation in self.point_group:
            index = space.images(rotation)
            image = np.where(index < 0, 0, values[:, index])
            for place in np.flatnonzero((self.rotations == rotation).all(axis=(1, 2))):
                apart = turns[place] @ image - values * space.phases(self.translations[place])
                moved[place] = np.sqrt((np.abs(apart) ** 2 @ metric).sum()) / scale
        return moved
