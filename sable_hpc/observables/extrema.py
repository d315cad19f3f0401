"""The lowest or the highest level of a band, over the whole Brillouin zone.

Each solved k-point has a k·p model: exact to first order among the nearby bands, so that it sees their
crossings, and with the curvature that best fits the neighbouring points. The levels are solved for wherever
a model promises more than the best so far, until none does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.observables.levels import Level, LevelsAt, Solved, level_derivative, levels_at
from sable_hpc.observables.zone import Zone
from sable_hpc.solvers.progress import Callback, Step

TOLERANCE = 5e-5  # hartree: a smaller gain is not sought, nor one within the bands' roughness
_ROUNDS = 8
_AT_ONCE = 16  # k-points for each rank, which limits the memory
_NEAR_BANDS = 3, 24  # the least and the most on either side of a band that its model has
_THIRD_ORDER = 2.0  # hartree bohr³: about what a model leaves out
_AHEAD = 0.7  # the cosine of the widest angle from a step
# In a supercell each point costs a ground state, and too many bands cross for a curvature to be fitted. But
# every valley is folded near the mesh, so a few steps with a free electron's mass come close.
_SUPERCELL = 48  # occupied bands
_SUPERCELL_STEPS = 3
_LEFT_IN_SUPERCELL = 0.25  # of what those have gained; for displaced silicon they left under 0.05
_OF_A_CONE = 2.0  # its depth, over that of a parabola with the same slope


@dataclass(frozen=True)
class Goal:
    """The lowest level among some bands, each given as (spin, band); or with `sign` -1, the highest."""

    bands: tuple[tuple[int, int], ...]
    sign: int


@dataclass(frozen=True)
class Extremum:
    level: float
    error: float  # of the search
    k: np.ndarray  # in units of the reciprocal vectors
    spin: int
    band: int
    point: int  # its place among those of the search


def _curvature(steps: np.ndarray, misfits: np.ndarray, tolerance: float) -> np.ndarray:
    """C, for which q·C·q / 2 fits the `misfits` at the `steps` q. By default it is a free electron's."""
    rank, lengths = steps.shape[1], np.linalg.norm(steps, axis=1)
    weights = 1 / (tolerance + _THIRD_ORDER * lengths**3)
    rows = (steps[:, :, None] * steps[:, None, :]).reshape(len(steps), -1) / 2 * weights[:, None]
    beyond_free = (misfits - lengths**2 / 2) * weights
    change = np.linalg.solve(rows.T @ rows + 1e-2 * np.eye(rank**2), rows.T @ beyond_free)
    return np.eye(rank) + change.reshape(rank, rank)


class Search:
    """For several goals at once, which share its points. Collective."""

    def __init__(self, result: Solved, axes: Sequence[int], goals: Sequence[Goal]) -> None:
        basis = result.basis
        self.result, self.goals = result, goals
        self.zone = Zone(basis, axes)
        bands = [band for goal in goals for _, band in goal.bands]
        near = int(np.clip(basis.occupied // 6, basis.spin.parts * _NEAR_BANDS[0], _NEAR_BANDS[1]))
        self._wanted = min(max(bands) + 2, basis.fewest_waves)
        above = min(near, max(basis.band_count - max(bands) - 1, basis.spin.parts * _NEAR_BANDS[0]))
        self.window = slice(max(0, min(bands) - near), min(max(bands) + 1 + above, basis.fewest_waves))
        self._is_supercell = basis.occupied >= _SUPERCELL
        self.k = basis.k_fractional
        stored = result.bands.reshape(basis.k.spins, len(self.k), -1).swapaxes(0, 1)[..., self.window]
        # (point, spin, band of the window). The mesh lacks its top until a point is solved again.
        self.levels = np.full((*stored.shape[:2], self.window.stop - self.window.start), np.nan)
        self.levels[..., : stored.shape[2]] = stored
        self.velocities: dict[int, np.ndarray] = {}  # by point, as (spin, direction, band, band)
        self.converged = True
        self._tolerance = TOLERANCE
        self._orbitals: dict[int, tuple[LevelsAt, int]] = {}  # of the best points, with their place in it
        self._promised = [0.0] * len(goals)

    def values(self, spin: int, band: int) -> np.ndarray:
        """At each point."""
        return self.levels[:, spin, band - self.window.start]

    def _best(self, goal: Goal) -> tuple[float, int, int, int]:
        """The level times the sign; its point, spin and band. Of equal points, the first."""
        table = goal.sign * np.array([self.values(*each) for each in goal.bands]).T
        point, place = np.argwhere(table <= table.min() + 1e-9)[0].tolist()
        spin, band = goal.bands[place]
        return float(table[point, place]), point, spin, band

    def _solve(self, again: list[int], new: np.ndarray) -> None:
        """At points of the mesh `again`, and at `new` ones."""
        points = np.array([*again, *range(len(self.k), len(self.k) + len(new))])
        self.k = np.concatenate([self.k, self.zone.fractional(new)])
        self.levels = np.concatenate([self.levels, np.full((len(new), *self.levels.shape[1:]), np.nan)])
        basis = self.result.basis
        at_once = max(basis.comm.size, 1) * (1 if basis.settings.has_large_blocks else _AT_ONCE)
        for some in np.array_split(points, -(-len(points) // at_once)):
            directions = self.zone.directions if self.zone.rank else np.eye(basis.system.dimension)[:1]
            found = levels_at(self.result, self.k[some], self._wanted, self.window, directions)
            self.converged = self.converged and found.converged
            self.levels[some] = np.where(np.isnan(self.levels[some]), found.energies, self.levels[some])
            self.velocities |= dict(zip(some.tolist(), found.velocities, strict=True))
            self._orbitals |= {point: (found, place) for place, point in enumerate(some.tolist())}
            self._forget_orbitals()

    def _forget_orbitals(self) -> None:
        """But for those of the points that are best so far."""
        solved = list(self._orbitals)
        kept = set()
        for goal in self.goals:
            lowest = (goal.sign * np.array([self.values(*each)[solved] for each in goal.bands])).min(axis=0)
            kept |= {solved[place] for place in np.flatnonzero(lowest <= lowest.min() + 1e-9)}
        self._orbitals = {point: self._orbitals[point] for point in kept}

    def _roughness(self, point: int, spin: int, band: int) -> float:
        levels, place = self._orbitals[point]
        return max(TOLERANCE, float(levels.roughness[place, spin, band - self.window.start]))

    def _modelled_step(
        self, point: int, spin: int, band: int, sign: int, steps: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The best step by the model of a point, whose neighbours are `steps` away; and its gain."""
        levels, velocities = np.diag(self.levels[point, spin]), self.velocities[point][spin]

        def first_order(q: np.ndarray) -> np.ndarray:
            return np.linalg.eigvalsh(levels + np.tensordot(q, velocities, 1))[:, band - self.window.start]

        curvature = _curvature(steps, self.values(spin, band)[owners] - first_order(steps), self._tolerance)
        rank = self.zone.rank
        curvature = sign * np.eye(rank) if self._is_supercell else curvature
        radius = width = min(self.zone.reach, np.linalg.norm(steps, axis=1).max() / 2)
        best = np.zeros(rank)
        for side in (5, 5, 3, 3, 3, 3):  # points along each direction; a valley once found needs few
            trials = best + width * (np.indices(rank * (side,)).reshape(rank, -1).T - side // 2) / 2
            trials = trials[np.linalg.norm(trials, axis=1) <= radius * 1.001]
            values = sign * (first_order(trials) + ((trials @ curvature) * trials).sum(axis=1) / 2)
            best, width = trials[values.argmin()], width * 0.4
        return best, float(sign * self.values(spin, band)[point] - values.min())

    def _prospects(self, goal: Goal, x: np.ndarray, tree: Any, owners: np.ndarray) -> list[tuple[Any, ...]]:
        """What may beat the best level: by how much; and a point of the mesh, or a new one with its step."""
        best = self._best(goal)[0]
        count = min(2 * self.zone.rank**2 + 8 * (self.zone.rank - 1), tree.n - 1)
        nearest = tree.query(x, k=range(2, count + 2))[1]
        found: list[tuple[Any, ...]] = []
        for spin, band in goal.bands:
            values = goal.sign * self.values(spin, band)
            rises = values[owners[nearest]] - values[:, None]
            # A point with a lower neighbour mostly leaves the valley to that one.
            depths = rises.max(axis=1) * np.where(rises.min(axis=1) < -1e-9, 0.3, 1.0)
            for point in [int(values.argmin())] if self._is_supercell else range(len(x)):
                if point not in self.velocities:
                    if values[point] - depths[point] <= best + 1e-9:
                        found.append((best - values[point] + depths[point], point, None))
                    continue
                steps = tree.data[nearest[point]] - x[point]
                step, gain = self._modelled_step(point, spin, band, goal.sign, steps, owners[nearest[point]])
                promise = best - values[point] + _OF_A_CONE * gain
                if promise <= self._tolerance:
                    continue
                # A slope that runs on towards a better point is left to that one.
                length, distances = float(np.linalg.norm(step)), np.linalg.norm(steps, axis=1)
                is_ahead = (steps @ step > _AHEAD * length * distances) & (distances < 3 * length)
                keepers = [
                    owners[tree.query(self.zone.folded(x[point] + step))[1]],
                    *owners[nearest[point][is_ahead]],
                ]
                if not any(values[each] < values[point] and each in self.velocities for each in keepers):
                    found.append((promise, x[point] + step, length))
        return sorted(found, key=lambda each: -each[0])

    def _next_points(self) -> tuple[list[int], np.ndarray, list[float]]:
        """Those of the mesh to solve again, and new ones; and what each goal may still gain."""
        from scipy.spatial import KDTree

        zone = self.zone
        x = zone.folded(zone.cartesian(self.k))
        images, owners = zone.images(x)
        tree = KDTree(images)
        again: set[int] = set()
        new: list[np.ndarray] = []
        promised = []
        for goal in self.goals:
            _, point, *band = self._best(goal)
            self._tolerance = self._roughness(point, *band)
            prospects = self._prospects(goal, x, tree, owners)
            promised.append(0.0)
            for promise, place, length in prospects:
                if length is None:
                    again.add(place)
                    promised[-1] = max(promised[-1], promise)
                    continue
                # Edges mostly lie where there is symmetry, and are then found exactly.
                options = zone.symmetrised(place, 0.4 * length), zone.symmetrised(place, 1e-3 * length)
                unknown = (each for each in options if tree.query(each)[0] > 0.1 * length)
                chosen = next(unknown, None)
                if chosen is not None and all(zone.distance(chosen, each) > 0.5 * length for each in new):
                    new.append(chosen)
                    promised[-1] = max(promised[-1], promise)
        return sorted(again), np.reshape(new, (-1, zone.rank)), promised

    def run(self, callback: Callback | None = None) -> list[Extremum]:
        comm, zone = self.result.basis.comm, self.zone
        best = sorted({self._best(goal)[1] for goal in self.goals})
        on_mesh = [self._best(goal)[0] for goal in self.goals]
        holes = np.zeros((0, zone.rank))
        if zone.rank and not self._is_supercell:
            holes = comm.on_root(lambda: zone.holes(zone.cartesian(self.k)))
        self._solve(best, holes)
        rounds = _SUPERCELL_STEPS if self._is_supercell else _ROUNDS
        for count in range(rounds + 1 if zone.rank else 0):
            # One rank chooses, since round-off could make the others choose otherwise.
            again, new, self._promised = comm.on_root(self._next_points)
            if count == rounds or not (again or len(new)):
                break
            if callback is not None:
                callback(Step("band edges", count + 1, max(self._promised), 1.0))
            self._solve(again, new)
        found = []
        for goal, promised, first in zip(self.goals, self._promised, on_mesh, strict=True):
            value, point, spin, band = self._best(goal)
            promised = _LEFT_IN_SUPERCELL * (first - value) if self._is_supercell else promised
            error = max(promised, 2 * self._roughness(point, spin, band)) * bool(zone.rank)
            found.append(Extremum(goal.sign * value, error, self.k[point], spin, band, point))
        return found

    def level(self, extremum: Extremum, band: int | None = None) -> Level:
        """With its derivative; or that of another `band` at the same point."""
        band = extremum.band if band is None else band
        levels, place = self._orbitals[extremum.point]
        orbitals = levels.orbitals.bands(slice(band - self.window.start, band - self.window.start + 1))
        weights = np.eye(len(levels.energies))[:, [place]]
        derivative = level_derivative(self.result, orbitals, weights, extremum.spin)
        value = float(self.values(extremum.spin, band)[extremum.point])
        return Level(value, derivative, extremum.spin, extremum.error * (band == extremum.band))
