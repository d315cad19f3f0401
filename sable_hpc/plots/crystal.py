"""Where a crystal's fields are shown: along a chain of its bonds, and in a plane with its atoms marked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.model.system import System
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.plots.banding import undetermined, with_band
from sable_hpc.plots.chart import Curve, Map, Panel
from sable_hpc.plots.panels import named
from sable_hpc.solvers.results import Result

_BOND = 1.25  # times an atom's shortest distance to another, up to which a neighbour counts as bonded
_LONGEST_CHAIN = 4  # bonds
_STEP = 0.04  # bohr, along the path
_MAP_POINTS = 121
_IN_PLANE = 0.3  # bohr


def _neighbourhood(system: System, reach: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Cartesian positions of the atoms up to `reach` cells away, and which atom each one is."""
    cells = np.indices(3 * [2 * reach + 1]).reshape(3, -1).T - reach
    positions = (cells[:, None] + system.positions % 1).reshape(-1, 3) @ system.lattice
    return positions, np.tile(np.arange(len(system.atoms)), len(cells))


def _chain(system: System, positions: np.ndarray, kinds: np.ndarray) -> list[int]:
    """A walk along bonds that prefers new elements and straight steps, from an atom with few neighbours."""
    home = np.arange(len(system.atoms)) + len(positions) // len(system.atoms) // 2 * len(system.atoms)

    def bonded(place: int) -> np.ndarray:
        distances = np.linalg.norm(positions - positions[place], axis=1)
        distances[place] = np.inf
        return np.flatnonzero(distances <= _BOND * distances.min())

    chain = [int(min(home, key=lambda place: len(bonded(int(place)))))]
    while len(chain) <= _LONGEST_CHAIN:
        seen = {system.atoms[kinds[place]].element for place in chain}
        if len(chain) > 2 and seen == set(system.pseudopotentials):
            break
        ahead = [int(place) for place in bonded(chain[-1]) if place not in chain]
        if not ahead:
            break
        reach = {place: np.linalg.norm(positions[place] - positions[chain[0]]) for place in ahead}
        chain.append(
            max(ahead, key=lambda place: (system.atoms[kinds[place]].element not in seen, reach[place]))
        )
    return chain


def _onward(system: System, last: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Where a path ends past its last atom: by a bond's length into a void, or far into a molecule's tail."""
    spaces = empty_spaces(system)
    bond = last - before
    if len(spaces) < 3:
        return last + bond
    tail = min((each.end - each.start) * each.height for each in spaces) / 2
    return last + bond * tail / np.linalg.norm(bond)


class CrystalView:
    def __init__(self, system: System) -> None:
        self.system = system
        self._positions, self._kinds = _neighbourhood(system)
        waves = (system.pseudopotentials[atom.element].partial_waves for atom in system.atoms)
        self._radii = np.array([0.0 if each is None else each.radius for each in waves])
        chain = _chain(system, self._positions, self._kinds)
        atoms = self._positions[chain]
        self._corners = np.array(
            [_onward(system, atoms[0], atoms[1]), *atoms, _onward(system, atoms[-1], atoms[-2])]
        )
        self._along = np.cumsum(
            np.linalg.norm(np.diff(self._corners, axis=0, prepend=self._corners[:1]), axis=1)
        )
        self._ticks = [(at, self._name(place)) for at, place in zip(self._along[1:], chain, strict=False)]
        self._x = np.linspace(0, self._along[-1], int(self._along[-1] / _STEP) + 1)
        self._path = np.stack([np.interp(self._x, self._along, axis) for axis in self._corners.T], axis=1)
        self._centre, self._axes = atoms[:3].mean(axis=0), self._plane(atoms)
        self._plane_waves: list[np.ndarray] | None = None  # along the map's two sides, which all fields share
        self._half_width = max(1.35 * float(np.linalg.norm(atoms[1] - atoms[0])), float(self._along[1]))

    def _name(self, place: int) -> str:
        return self.system.atoms[self._kinds[place]].element

    def _plane(self, atoms: np.ndarray) -> np.ndarray:
        """Two unit vectors, in the plane of the first atoms and the nearest one that is off their line."""
        first = atoms[min(2, len(atoms) - 1)] - atoms[0]
        first /= np.linalg.norm(first)
        others = (
            self._positions[np.argsort(np.linalg.norm(self._positions - atoms[1], axis=1), kind="stable")]
            - atoms[0]
        )
        across = others - np.outer(others @ first, first)
        second = across[np.flatnonzero(np.linalg.norm(across, axis=1) > 0.1)[0]]
        return np.array([first, second / np.linalg.norm(second)])

    def panels(
        self,
        label: str,
        fields: Mapping[str, Field],
        fit: Result | None = None,
        last_bands: Sequence[Any] = (),
        mapped: int = 1,
    ) -> list[Panel | Map]:
        """The fields along the path, and the first `mapped` as maps. The first gets the band of `fit`."""
        curves = [Curve(name, self._x, field(self._path)) for name, field in fields.items()]
        shaded = []
        if self._radii.any():
            distances = np.linalg.norm(self._path[:, None] - self._positions, axis=2)
            shaded.append((self._x, (distances < self._radii[self._kinds]).any(axis=1), "PAW spheres"))
        line = Panel("along the bonds (bohr)", label, curves, shaded=shaded, marks=self._ticks)
        line = with_band(line, fit, lambda field: field(self._path), last_bands)
        return [
            line,
            *(self._map(named(name, label), field, fit) for name, field in list(fields.items())[:mapped]),
        ]

    def components(self, label: str, vector: Sequence[Field], band: ErrorBand | None) -> Panel:
        """A vector's Cartesian ones, along the path."""
        widths = None if band is None else band(self._path).ravel()
        curves = [
            Curve(f"{label.partition(' (')[0]} along {axis}", self._x, each(self._path), error=widths)
            for axis, each in zip("xyz", vector, strict=True)
        ]
        return Panel("along the bonds (bohr)", label, curves, marks=self._ticks)

    def arrows(
        self,
        name: str,
        unit: str,
        vector: Sequence[Field],
        fit: Result | None = None,
        band: ErrorBand | None = None,
    ) -> Map:
        """A vector in the plane. It is left out where it lies within its `band`."""
        space = vector[0].space
        frame = np.array([*self._axes, np.cross(*self._axes)])
        *within, normal = map(space.field, frame @ [each.coefficients for each in vector])
        picture = self._map(f"{name} out of the plane ({unit})", normal, fit)
        arrows = np.array([self._in_plane(each) for each in within])
        hidden = picture.hidden
        if band is not None:
            hidden = np.hypot(np.hypot(*arrows), picture.values) < np.exp(self._in_plane(band.logarithm))
        return replace(picture, arrows=arrows, hidden=hidden, is_difference=True)

    @property
    def _side(self) -> np.ndarray:
        return np.linspace(-self._half_width, self._half_width, _MAP_POINTS)

    def _in_plane(self, field: Field) -> np.ndarray:
        g = field.m @ self.system.cell.reciprocal
        if self._plane_waves is None:
            self._plane_waves = [
                np.exp(1j * np.outer(self._side, g @ axis)).astype(np.complex64) for axis in self._axes
            ]
        across, up = self._plane_waves
        centred = field.coefficients * np.exp(1j * g @ self._centre)
        return ((across * centred.astype(np.complex64)) @ up.T).real

    def _map(self, label: str, field: Field, fit: Result | None) -> Map:
        x, y = np.meshgrid(self._side, self._side, indexing="ij")
        farthest = np.linalg.norm(self._centre) + np.sqrt(2) * self._half_width
        cells = farthest * np.linalg.norm(self.system.cell.reciprocal, axis=1).max() / (2 * np.pi)
        positions, kinds = _neighbourhood(self.system, int(cells) + 1)
        relative = positions - self._centre
        flat, height = relative @ self._axes.T, relative @ np.cross(*self._axes)
        shown = np.flatnonzero(
            (np.abs(height) < _IN_PLANE) & (np.abs(flat) < 0.95 * self._half_width).all(axis=1)
        )
        hidden = undetermined(fit, self._in_plane)
        cut = np.sqrt(np.maximum(self._radii[kinds] ** 2 - height**2, 0))
        circles = [(*flat[place], cut[place]) for place in np.flatnonzero(cut)]
        atoms = [(*flat[place], self.system.atoms[kinds[place]].element) for place in shown]
        return Map(x, y, self._in_plane(field), label, "", hidden, atoms, circles)
