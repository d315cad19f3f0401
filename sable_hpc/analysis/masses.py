"""Effective masses, by differences in k among fixed plane waves, so that none crosses the cut-off."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.levels import Changes, on_host, require_levels, state_on
from sable_hpc.errors import InputError, finite_array, integer
from sable_hpc.observables.band_edges import FundamentalGap, dispersive_axes, filled_bands
from sable_hpc.observables.levels import Solved
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import GroundState

_STEP = 2e-3  # 1/bohr
_ACCURACY = 1e-7  # of the orbitals
_DEGENERATE = 1e-6  # hartree
_MULTIPLET = 6  # the bands above one that may be degenerate with it
_NEAR = 0.05  # 1/bohr, within which the search has found an edge
_SAME_POINT = 1e-4  # of a reciprocal vector
_PARABOLIC = 0.1  # the most by which the curvature may change, relatively, when the step is doubled
_BETWEEN_CODES = 1e-3  # relative: by which the quadratures of two codes part their curvatures


@dataclass(frozen=True, kw_only=True)
class EffectiveMass:
    """1 / (∂²E/∂k²) of one band along one direction, in electron masses. It is negative at a maximum.

    Attributes:
        value: None if it is withheld.
        error: Its half-width, if the potential's error is known.
        withheld: Why there is no value, as for a band that is linear there.
        edge: "valence" or "conduction"; None at a k-point that was given.
        k: In units of the reciprocal vectors.
        band: Its index, from 0. Degenerate bands are in the order that they have along the direction.
        spin: "up" or "down", if the spins are free.
        direction: A Cartesian unit vector.
    """

    value: float | None
    error: float | None
    withheld: str | None
    edge: str | None
    k: tuple[float, ...]
    band: int
    spin: str | None
    direction: tuple[float, ...]


def _plain(vector: np.ndarray) -> tuple[float, ...]:
    return tuple((np.round(vector, 6) + 0.0).tolist())


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Without those that vanish or repeat another, and with their largest component positive."""
    vectors = vectors[np.linalg.norm(vectors, axis=1) > 1e-6]
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors *= np.sign(vectors[np.arange(len(vectors)), np.round(np.abs(vectors), 4).argmax(axis=1)])[:, None]
    return vectors[np.sort(np.unique(np.round(vectors, 6) + 0.0, axis=0, return_index=True)[1])]


class _Valley:
    """About one k-point, the bands of one spin that are degenerate with a given one. Collective."""

    def __init__(self, result: Solved, k: np.ndarray, spin: int, band: int) -> None:
        basis = result.basis
        self.result, self.spin, self.changes = result, spin, Changes.of(result)
        self.k, self._folded = k, basis.in_first_zone(k[None])
        self._to_fractional = basis.system.lattice.T / (2 * np.pi)
        self.frame = np.linalg.qr(basis.system.lattice[dispersive_axes(result)].T)[0].T
        self._centre, self._count = 0 * self.frame[0], min(band + 1 + _MULTIPLET, basis.fewest_waves)
        levels = self._levels(self._centre[None])[0, 0]
        multiplet = np.flatnonzero(np.abs(levels - levels[band]) < _DEGENERATE)
        self._count = int(multiplet[-1]) + 1
        # Spin-orbit coupling may part a Kramers pair in first order, but not its mean.
        self.sets = multiplet.reshape(-1, 2 if basis.system.has_spinors and len(multiplet) % 2 == 0 else 1)

    def _levels(self, steps: np.ndarray, changes: Changes | None = None) -> np.ndarray:
        """At Cartesian steps, (1 + change, step, band): the levels, and then their shifts."""
        basis, found = self.result.basis, []
        for some in np.array_split(steps, len(steps) if basis.settings.has_large_blocks else 1):
            target = basis.at(self._folded.repeat(len(some), axis=0))
            target = target.moved((self._centre + some) @ self._to_fractional)
            state, converged = state_on(self.result, target, self._count, _ACCURACY)
            if not converged:
                raise InputError(f"the levels about k = {_plain(self.k)} did not converge")
            rows = [on_host(target, state.energies[:, : self._count])]
            if changes is not None:
                rows += list(changes.shifts(state.orbitals.first(self._count), rough=False))
            found.append(np.array(rows)[:, self.spin])
            target.forget()
        return np.concatenate(found, axis=1)

    def _differences(self, directions: np.ndarray, changes: Changes | None = None) -> tuple[np.ndarray, ...]:
        """The slopes and the curvatures, each as (1 + change, direction, set)."""
        steps = _STEP * np.concatenate([0 * directions[:1], directions, -directions])
        levels = self._levels(steps, changes)[..., self.sets].mean(axis=-1)
        ahead, behind = np.split(levels[:, 1:], 2, axis=1)
        return (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * levels[:, :1]) / _STEP**2

    def _tensor(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature of a single band, in the `frame`."""
        pairs = list(itertools.combinations_with_replacement(range(len(self.frame)), 2))
        steps = np.array([np.eye(len(self.frame))[list(pair)].mean(axis=0) for pair in pairs])
        slopes, curvatures = (each[0, :, 0] for each in self._differences(steps @ self.frame))
        products = (steps[:, :, None] * steps[:, None, :]).reshape(len(steps), -1)
        tensor = np.linalg.lstsq(products, curvatures, rcond=None)[0].reshape(len(self.frame), -1)
        return np.linalg.lstsq(steps, slopes, rcond=None)[0], tensor

    def move_to_the_edge(self) -> None:
        """By Newton's step, since the search ends at a tolerance in the energy."""
        if len(self.sets) == 1:
            gradient, tensor = self._tensor()
            step = -np.linalg.lstsq(tensor, gradient, rcond=None)[0] @ self.frame
            self._centre = step * (np.linalg.norm(step) < _NEAR)
            self.k = self.k + self._centre @ self._to_fractional

    def directions(self) -> np.ndarray:
        """A single band's principal axes. A multiplet is warped, and gets [100], [110] and [111]."""
        usual = _unit(np.tri(self.frame.shape[1]) @ self.frame.T @ self.frame)
        if len(self.sets) > 1:
            return usual
        tensor, cell = self._tensor()[1], self.result.basis.system.cell
        if self.result.basis.system.atoms:
            turns = self.result.basis.group.on_k
            moves = self.k @ turns - self.k
            turns = turns[np.abs(moves - np.rint(moves)).max(axis=1) < _SAME_POINT]
            turns = self.frame @ self._to_fractional @ turns @ cell.reciprocal @ self.frame.T
            tensor = (turns @ tensor @ turns.swapaxes(1, 2)).mean(axis=0)
        # Equal masses leave their axes open, and then the Cartesian ones are preferred.
        tilt = self.frame * np.arange(cell.dimension) @ self.frame.T
        return _unit(np.linalg.eigh(tensor + 1e-7 * np.abs(tensor).max() * tilt)[1].T @ self.frame)

    def masses(self, directions: np.ndarray, edge: str | None) -> list[EffectiveMass]:
        (near, *moves), far = (
            self._differences(directions, self.changes)[1],
            self._differences(2 * directions),
        )
        of_step = (near - far[1][0] / 4) / 3  # Richardson's correction
        curvatures, errors = near + of_step, None
        if self.changes is not None:
            # An error of unknown shape moves a level, and so each gap that bends it, by its own size.
            of_potential = self.changes.half_widths(np.array(moves), (np.abs(curvatures) + 1) ** 2)
            errors = np.sqrt(of_potential**2 + of_step**2 + (_BETWEEN_CODES * curvatures) ** 2)
        found = []
        for column, row in itertools.product(range(len(self.sets)), range(len(directions))):
            curvature, reason = float(curvatures[row, column]), None
            error = None if errors is None else float(errors[row, column])
            if 3 * abs(of_step[row, column]) > _PARABOLIC * abs(curvature):
                reason = "the band is not parabolic there"
            elif (error or 0.0) >= abs(curvature):
                reason = "the band is flat within its error"
            found.append(
                EffectiveMass(
                    value=None if reason else 1 / curvature,
                    error=None
                    if reason or error is None
                    else 1 / (abs(curvature) - error) - 1 / abs(curvature),
                    withheld=reason,
                    edge=edge,
                    k=_plain(self.k),
                    band=int(self.sets[column, 0]),
                    spin=("up", "down")[self.spin] if self.result.basis.k.spins == 2 else None,
                    direction=_plain(directions[row]),
                )
            )
        return found


def _edges(result: Solved) -> list[tuple[str | None, np.ndarray, int, int]]:
    """The name, the k-point, the spin and the band of each."""
    counts, edges = filled_bands(result.basis), getattr(result, "band_edges", None)
    if counts is not None and not isinstance(result, Inversion):
        edges = FundamentalGap(result, counts, dispersive_axes(result)).edges()
    if counts is None or edges is None or edges.conduction_level < edges.valence_level - _DEGENERATE:
        raise InputError("this result has no band edges, as a metal has none: give k and band")
    top, bottom = int(edges.valence_spin == "down"), int(edges.conduction_spin == "down")
    return [
        ("valence", np.array(edges.valence), top, counts[top] - 1),
        ("conduction", np.array(edges.conduction), bottom, counts[bottom]),
    ]


def effective_masses(
    result: Solved, *, k: Any = None, band: int | None = None, directions: Any = None
) -> tuple[EffectiveMass, ...]:
    """The masses at both band edges, or at one k-point, of every band that is degenerate there.

    Args:
        result: A ground state without Fock exchange, or an inversion.
        k: A point (d,), in units of the reciprocal vectors.
        band: The index of the band there, from 0.
        directions: Cartesian ones, (n, d). By default a single band has its principal axes, and degenerate
            ones have [100], [110] and [111].
    """
    require_levels(result)
    basis, cell = result.basis, result.basis.system.cell
    if isinstance(result, GroundState) and result.has_fock_exchange:
        raise InputError("with Fock exchange a mesh makes the bands too rough for a mass: invert the density")
    if not dispersive_axes(result):
        raise InputError("the system is periodic in no direction, so its levels have no mass")
    if (k is None) != (band is None):
        raise InputError("give both k and band, or neither")
    if band is not None and integer("band", band, least=0) >= basis.fewest_waves - 1:
        raise InputError(f"band = {band} is beyond the {basis.fewest_waves} plane waves")
    if directions is not None:
        directions = finite_array("directions", directions)
        if directions.size % cell.dimension or not directions.any():
            raise InputError(f"directions must be vectors of {cell.dimension} component(s)")
        directions = _unit(directions.reshape(-1, cell.dimension))
    found = []
    with basis.working():
        places = (
            _edges(result)
            if band is None
            else [(None, cell.point("k", k), spin, band) for spin in range(basis.k.spins)]
        )
        for edge, point, spin, index in places:
            valley = _Valley(result, point, spin, index)
            if edge is not None:
                valley.move_to_the_edge()
            found += valley.masses(valley.directions() if directions is None else directions, edge)
    return tuple(found)
