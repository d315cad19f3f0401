"""The Kohn-Sham system on any whole mesh, as other programs want it: orbitals, levels and ⟨m|v_xc|n⟩."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from sable_hpc.analysis.levels import (
    highest_level,
    in_batches,
    is_metal,
    mesh_counts,
    on_host,
    require_levels,
    state_on,
)
from sable_hpc.basis.mesh import keys
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError, integer
from sable_hpc.model.smearing import GAUSSIAN, SMEARINGS
from sable_hpc.observables.levels import Solved
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Filling
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.own_functional import functional_potential
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.comm import Communicator
from sable_hpc.runtime.stored_rows import whole
from sable_hpc.solvers.occupations import global_aufbau, local_aufbau
from sable_hpc.solvers.results import GroundState

_ACCURACY = 1e-6  # of the orbitals
_EMPTY_BANDS = 4  # by default
_SAME_OCCUPATION = 0.01
_NO_CONSTANT = 1e-8  # hartree
Operation: TypeAlias = tuple[int, np.ndarray, np.ndarray]  # the sign of time, R and t


@dataclass(frozen=True)
class Point:
    """All of one k-point."""

    place: int  # on the mesh
    k: np.ndarray  # (3,), in units of the reciprocal vectors
    m: np.ndarray  # (G, 3), which includes every wave within the cut-off
    orbitals: np.ndarray  # (spin, band, part, G): ψ, which with augmentation is orthonormal under S
    energies: np.ndarray  # (spin, band)
    v_xc: np.ndarray  # (spin, m, n): ⟨m|v_xc|n⟩


def _constant(result: Solved, v_xc: SpinField) -> tuple[float, str]:
    """What is added to v_xc and the levels, and why. GW's one step needs levels near the true ones."""
    if abs((result.v_rest if isinstance(result, Inversion) else v_xc.scalar).mean) > _NO_CONSTANT:
        return 0.0, "since its v_xc has a constant of its own"
    if isinstance(result, Inversion) and result.surface and result.surface.highest_level is not None:
        return result.surface.highest_level - result.highest_level, "such that v_xc vanishes far away"
    basis, density = result.basis, result.density_components
    with basis.working():
        lda = functional_potential(basis, "lda", density)
    return (lda - v_xc).pair(
        density
    ) / density.scalar.integral, "such that v_xc has LDA's mean over the electrons"


def _fermi_levels(result: Solved) -> list[float]:
    """Of a smeared result: its own, if that gives the occupations; or else the one that gives each spin's."""

    def misfit(level: float, blocks: np.ndarray) -> float:
        filled = SMEARINGS[result.smearing].occupation(
            np, (result.bands[blocks] - level) / result.temperature
        )
        return float(np.abs(filled - result.occupations[blocks]).max())

    every = np.arange(len(result.bands))
    if result.basis.k.spins == 1 or misfit(result.fermi_level, every) < _SAME_OCCUPATION:
        return [result.fermi_level]
    trials = (result.fermi_level + result.temperature * np.linspace(-5, 5, 201)).tolist()
    return [min(trials, key=partial(misfit, blocks=blocks)) for blocks in np.split(every, 2)]


class KohnShamSystem:
    """On every point of a mesh, in the order and the cell [0, 1) that Wannier90's kmesh.pl gives."""

    def __init__(self, result: Solved, mesh: object, shift: bool, bands: int | None) -> None:
        require_levels(result)
        basis = result.basis
        if isinstance(result, GroundState) and not result.has_local_potential:
            raise InputError("this ground state has no local potential: invert its density, and export that")
        self.result = result
        self.counts = basis.n_bvk if mesh is None else mesh_counts(result, mesh)
        self.shift = (
            basis.shift if mesh is None and not shift else tuple(shift and n > 1 for n in self.counts)
        )
        self.k = (np.indices(self.counts).reshape(3, -1).T + np.array(self.shift) / 2) / self.counts
        self._whole = basis.on(Communicator()).at(basis.in_first_zone(self.k))
        held = int((np.abs(result.occupations).max(axis=0) > 1e-8).sum())
        self.bands = integer("bands", held + _EMPTY_BANDS if bands is None else bands, least=basis.occupied)
        if self.bands > self._whole.fewest_waves:
            raise InputError(f"bands = {self.bands} is more than the {self._whole.fewest_waves} plane waves")
        v_s = result.v_local_components if isinstance(result, GroundState) else result.v_s_components
        rest = v_s.with_scalar(v_s.scalar - result.v_ext - result.v_h)
        self.constant, self.gauge = _constant(result, rest)
        self.v_xc = rest.with_scalar(rest.scalar + self.constant)
        self._levels = [each + self.constant for each in _fermi_levels(result)] if result.temperature else []
        self.has_one_fermi_level = basis.k.spins == 1 or len(self._levels) == 1

    def _stars(self) -> dict[int, list[tuple[int, Operation]]]:
        """By the place of each point that is solved for: those that follow from it, with their operations."""
        basis, identity = self.result.basis, (1, np.eye(3, dtype=int), np.zeros(3))
        operations = [identity, *basis.group.with_signs * (not basis.system.has_spinors)]
        images = np.transpose([keys(sign * self.k @ rotation) for sign, rotation, _ in operations]).tolist()
        left = {key: place for place, key in enumerate(keys(self.k).tolist())}
        return {
            place: [(left.pop(key), each) for key, each in zip(own, operations, strict=True) if key in left]
            for place, own in enumerate(images)
            if own[0] in left
        }

    def _image(self, point: Point, place: int, operation: Operation) -> Point:
        """Of ψ(R x + t), which time reversal conjugates."""
        sign, rotation, translation = operation
        momenta = point.k + point.m
        orbitals = point.orbitals * np.exp(2j * np.pi * momenta @ translation)
        m = np.rint(sign * momenta @ rotation - self.k[place]).astype(int)
        orbitals, v_xc = (each if sign > 0 else each.conj() for each in (orbitals, point.v_xc))
        return Point(place, self.k[place], m, orbitals, point.energies, v_xc)

    def _check_the_rest_is_empty(self, levels: np.ndarray) -> None:
        """They are the eigensolver's buffer, which lies above the true levels."""
        if is_metal(self.result) and (held := int((levels < highest_level(self.result)).sum(axis=2).max())):
            raise InputError(
                f"bands = {self.bands} leaves out occupied states: give {self.bands + held} or more"
            )

    def points(self) -> Iterator[Point]:
        """Star by star. Collective."""
        basis, stars = self.result.basis, self._stars()
        images = iter(stars.values())
        for target in in_batches(basis, self.k[list(stars)]):
            with basis.working():
                state, converged = state_on(self.result, target, self.bands, _ACCURACY)
                self._check_the_rest_is_empty(on_host(target, state.energies)[..., self.bands :])
                if not converged:
                    raise InputError(f"the {self.bands} bands did not converge: ask for a few more or fewer")
                orbitals = state.orbitals.first(self.bands)
                pushed = Hamiltonian.of_potential(target, basis.vector(self.v_xc)).apply(orbitals)
                v_xc = on_host(target, pushed.overlap(orbitals)).swapaxes(2, 3)
                energies = on_host(target, state.energies[:, : self.bands]) + self.constant
                psi = whole(overlap_power(-0.5, orbitals).stored())
            psi = psi.reshape(*energies.shape, basis.spin.parts, len(target.m))
            for row, k in enumerate(target.k_fractional):
                solved = Point(0, k, target.m, psi[:, row], energies[:, row], v_xc[:, row])
                yield from (self._image(solved, *each) for each in next(images))

    def _smeared(self, levels: Array) -> Filling:
        """Where several Fermi levels give the count, as with cold smearing, it takes the result's."""
        width = self.result.temperature
        fill = partial(global_aufbau, self._whole, levels, width, free_moment=self.has_one_fermi_level)
        usual = fill(GAUSSIAN).fermi_levels
        offsets = [(own - each) / width for own, each in zip(self._levels, usual, strict=False)]
        return fill(SMEARINGS[self.result.smearing], offsets or (None, None))

    def filled(self, energies: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
        """The occupations of levels (spin, k, band), and each spin's Fermi level or highest occupied one."""
        result, basis = self.result, self._whole
        # The rules of filling need an empty band above the last.
        padded = np.concatenate([energies, np.full((*energies.shape[:2], 1), energies.max() + 1e2)], axis=2)
        with basis.working():
            levels = basis.backend.to_device(padded.reshape(-1, self.bands + 1))
            if getattr(result, "aufbau", None) == "local" and not result.temperature:
                filling = local_aufbau(basis, levels)
            else:
                filling = self._smeared(levels)
            found = on_host(basis, filling.occupations)[..., : self.bands]
        occupations = np.pad(found, [(0, 0), (0, 0), (0, self.bands - found.shape[2])])
        if result.temperature:
            return occupations, filling.fermi_levels
        tops = np.where(occupations > 0, energies, energies.min()).max(axis=(1, 2))
        return occupations, tuple(tops.tolist())
