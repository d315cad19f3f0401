"""The interaction as the response sees it, and what stands for its singularity at q = 0.

Yukawa's has none. Coulomb's is approached along the crystal's axes, at a q so small that only its direction
counts. A sheet's is cut off halfway to its images (Ismail-Beigi, Phys. Rev. B 73, 233103).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.waves import sphere
from sable_hpc.errors import InputError
from sable_hpc.model.interaction import Mixture
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.vacuum import Vacuum, empty_spaces
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.rpa.symmetry import Symmetry
from sable_hpc.terms.ewald import ewald_energy
from sable_hpc.terms.exchange_kernel import Kernel

_TINY = 1e-4  # 1/bohr
_SKIN = 2.5  # bohr beyond a sheet's atoms, within which its electrons lie
_STEPS = 12  # of the mesh, over which a Gaussian smooths a sheet's singularity


def sheet_of(basis: PlaneWaveBasis) -> Vacuum | None:
    """The one vacuum of a sheet or a slab with the Coulomb interaction."""
    spaces = empty_spaces(basis.system)
    if len(spaces) in (0, 3) or basis.system.interaction.screening:
        return None
    if len(spaces) == 2:
        raise InputError("RPA cannot part a wire from its images: it is for solids, sheets and molecules")
    (space,), vectors = spaces, basis.system.lattice
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    if np.abs(np.delete(unit, space.axis, axis=0) @ unit[space.axis]).max() > 1e-6:
        raise InputError("RPA needs the lattice vector across a sheet's vacuum at right angles to the sheet")
    if space.height < (least := 2 * (space.height * (1 + space.start - space.end) + 2 * _SKIN)):
        raise InputError(
            f"the cell is {space.height:.1f} bohr high, and RPA needs {least:.1f} to part this slab from its "
            "images: widen the vacuum"
        )
    return space


@dataclass(frozen=True, eq=False)
class Approach:
    """To q = 0. It stands for all directions in a space that symmetry makes alike."""

    q: np.ndarray  # in units of the reciprocal vectors
    share: float
    space: np.ndarray  # the Cartesian projector


class LongWaves:
    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self.cell, self.sheet = basis, basis.system.cell, sheet_of(basis)
        self.is_singular = not basis.system.interaction.screening
        self._normal = np.zeros(self.cell.dimension)
        if self.sheet is not None:
            self._normal = self.cell.vectors[self.sheet.axis] / self.sheet.height

    def of_squares(self, xp: Any, q_squared: Array, across: Array) -> Array:
        """w, from |q|² and the component of q across any sheet."""
        whole = self.basis.system.interaction(q_squared)
        if self.sheet is None:
            return whole
        along, half = xp.sqrt(xp.maximum(q_squared - across**2, 0)), self.sheet.height / 2
        return whole * (1 - xp.exp(-along * half) * xp.cos(across * half))

    def __call__(self, momenta: np.ndarray) -> np.ndarray:
        """w at q (..., d) in units of the reciprocal vectors."""
        vectors = momenta @ self.cell.reciprocal
        return self.of_squares(np, (vectors**2).sum(axis=-1), vectors @ self._normal)

    def approaches(self, symmetry: Symmetry) -> list[Approach]:
        reciprocal, vectors = self.cell.reciprocal, self.cell.vectors
        turns = (
            np.linalg.inv(reciprocal) @ np.array([each.matrix for each in symmetry.operations]) @ reciprocal
        )
        # Any tensor that has the crystal's symmetry, and no more, has its axes.
        steps = np.array(list(itertools.product((1, 0, -1), repeat=3)))[:13] @ vectors
        steps -= np.outer(steps @ self._normal, self._normal)
        tensor = steps.T * np.sqrt(np.arange(1, 14)) @ steps
        values, axes = np.linalg.eigh((turns.swapaxes(1, 2) @ tensor @ turns).mean(axis=0))
        labels = np.r_[0, np.cumsum(np.diff(values) > 1e-4 * values[-1])]
        flat, found = int(self.sheet is not None), []
        for label in np.unique(labels[flat:]):
            space = axes[:, labels == label] @ axes[:, labels == label].T
            tried = [each / size for each in steps @ space if (size := np.linalg.norm(each)) > 1e-3]
            candidates = [_TINY * each @ np.linalg.inv(reciprocal) for each in tried]
            q = max(candidates, key=lambda each: len(symmetry.keeping(each)))
            q = np.mean([q @ each.matrix for each in symmetry.keeping(q)], axis=0)
            found.append(Approach(q, np.trace(space) / (3 - flat), space))
        return found

    @property
    def _supercell(self) -> np.ndarray:
        return self.cell.vectors * np.array(self.basis.n_bvk)[:, None]

    def _probe_charge(self, polarisability: np.ndarray) -> float:
        """In the dielectric of a bulk solid."""
        strength = self.basis.system.strength
        values, axes = np.linalg.eigh(np.eye(3) + strength * polarisability)
        cell = Lattice(self._supercell @ axes / np.sqrt(values))
        return -strength / (2 * np.pi) * cell.volume * ewald_energy(cell, np.zeros((1, 3)), np.ones(1))

    def _missed_in_plane(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """Of a function of Cartesian q (n, 3) in a sheet: its integral, less its sum over the mesh but 0."""
        assert self.sheet is not None
        plane = np.linalg.svd(self._normal[None])[2][1:]
        cell = Lattice(np.delete(self._supercell, self.sheet.axis, axis=0) @ plane.T)
        width = _STEPS * np.linalg.norm(cell.reciprocal, axis=1).max()

        def smoothed(q: np.ndarray) -> np.ndarray:
            return function(q @ plane) * np.exp(-(((q**2).sum(axis=1) / width**2) ** 2))

        step, angles = 0.1, np.pi * np.arange(16) / 16
        radii = np.exp(np.arange(np.log(2e-6), np.log(2.5 * width), step))
        points = radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]
        rings = smoothed(points.reshape(-1, 2)).reshape(len(radii), -1).mean(axis=1)
        integral = step * (radii**2 @ rings) + radii[0] ** 2 * rings[0] * (1 - step / 2)
        m = sphere(cell, 2.5 * width)
        return float(
            cell.volume / (2 * np.pi) * integral - smoothed(m[m.any(axis=1)] @ cell.reciprocal).sum()
        )

    def at_zero(self) -> float:
        """What stands for w at q + G = 0, so that a sum over the mesh is its integral."""
        if self.sheet is None:
            return self._probe_charge(np.zeros((3, 3)))
        # In the sum over G only the term in 1 / q is singular, whatever else G = 0 alone has.
        strength, half = self.basis.system.strength, self.sheet.height / 2
        return strength * half * (self._missed_in_plane(lambda q: 1 / np.linalg.norm(q, axis=1)) - half / 2)

    def polarisation_at_zero(self, polarisability: np.ndarray, charge: Field, medium: Field) -> float:
        """The same for W - w, as a `charge` of one electron feels it, from the head's -χ = q·α·q.

        A sheet's screening changes within one step of the mesh. There it is that of a layer which has the
        profile of the `medium`.
        """
        if self.sheet is None:
            return self._probe_charge(polarisability) - self.at_zero()
        is_across = ~np.delete(charge.m, self.sheet.axis, axis=1).any(axis=1)
        across = charge.m[is_across] @ self.cell.reciprocal @ self._normal
        own, layer = (each.coefficients[is_across] / each.mean for each in (charge, medium))

        def induced(q: np.ndarray) -> np.ndarray:
            kernel = self.of_squares(np, (q**2).sum(axis=1)[:, None] + across**2, across)
            mutual, within = ((kernel @ (each * layer.conj())).real for each in (own, layer))
            response = (q @ polarisability * q).sum(axis=1)
            return -(mutual**2) * response / (1 + within * response)

        return self._missed_in_plane(induced)

    def exchange_kernel(self) -> Kernel | None:
        """If it is not Hartree-Fock's."""
        return None if self.sheet is None else _SheetKernel(self, self._normal)


class _SheetKernel(Kernel):
    def __init__(self, long_waves: LongWaves, normal: np.ndarray) -> None:
        super().__init__(long_waves.basis.for_exchange, Mixture())
        self._long_waves, self._at_zero = long_waves, long_waves.at_zero()
        self._across = self.basis.backend.to_device(normal) @ self._g

    def _values(self, shift: Array, q_squared: Array) -> Array:
        is_zero = self.basis.system.interaction(q_squared) == 0
        return self._long_waves.of_squares(self.basis.xp, q_squared, self._across) + self._at_zero * is_zero
