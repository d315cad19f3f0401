"""All eigenstates of a local potential, by dense diagonalisation; and the way back from them to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.model import Model
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.rpa.symmetry import Operation, Symmetry
from sable_hpc.terms.term import Operator

DEGENERATE = 1e-5  # hartree. Between nearer levels a derivative takes the place of a difference quotient.


def differences(among: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The place in `among` of each left - right, as (left, right); `len(among)` where there is none."""
    lowest = np.minimum(among.min(axis=0), left.min(axis=0) - right.max(axis=0))
    shape = np.maximum(among.max(axis=0), left.max(axis=0) - right.min(axis=0)) - lowest + 1
    strides = np.r_[np.cumprod(shape[:0:-1])[::-1], 1]
    table = np.full(shape.prod(), len(among))
    table[(among - lowest) @ strides] = np.arange(len(among))
    return table[((left - lowest) @ strides)[:, None] - right @ strides]


def runs(levels: np.ndarray, length: int) -> list[slice]:
    """Of about `length` levels each, which part no degenerate ones."""
    ends = np.r_[np.flatnonzero(np.diff(levels) > DEGENERATE) + 1, len(levels)]
    found, start = [], 0
    while start < len(levels):
        stop = int(ends[min(np.searchsorted(ends, start + max(1, length)), len(ends) - 1)])
        found.append(slice(start, stop))
        start = stop
    return found


@dataclass(frozen=True, eq=False)
class States:
    """Some bands of one k-point and spin."""

    k: np.ndarray
    m: np.ndarray  # (wave, d)
    levels: np.ndarray  # (band,)
    rows: Array  # (band, wave)

    def bands(self, which: slice) -> "States":
        return replace(self, levels=self.levels[which], rows=self.rows[which])


@dataclass(frozen=True, eq=False)
class Gradient:
    """Of an energy, by some `States`: δE = 2 Re ⟨rows|δψ⟩, and Σ among_nm ⟨m|δv|n⟩ within degenerate sets."""

    rows: Array  # (band, wave)
    among: Array  # (band, band)

    def __add__(self, other: "Gradient") -> "Gradient":
        return Gradient(self.rows + other.rows, self.among + other.among)


class Spectrum:
    """Of a solver's vector `potential`. This communicates nothing."""

    def __init__(self, basis: PlaneWaveBasis, potential: Array) -> None:
        self.basis, self.backend, self.xp = basis, basis.backend, basis.xp
        self.symmetry, self._alone = Symmetry(basis), basis.on(Communicator())
        self.filled = [round(count) for count in basis.system.bands_filled]
        self.kind = float if self.symmetry.is_real else complex
        self._shift = np.exp(2j * np.pi * basis.fields.m @ self.symmetry.centre)
        felt = self.backend.to_host(basis.spin.felt_by_blocks(basis.by_component(potential)))
        local = np.pad(from_hartley(felt) * self._shift, ((0, 0), (0, 1)))
        self._local = self.backend.to_device(local.real.copy() if self.symmetry.is_real else local)

    def _fixed_terms(self, k: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, Array, list[Operator]]:
        basis = self._alone.at(k[None])
        inside = np.ones(len(basis.m), bool) if basis.mask is None else self.backend.to_host(basis.mask)[0]
        terms = Model.independent(basis.moved(step) if step.any() else basis).terms
        operators = [term.operator for term in terms if term.operator is not None]
        return basis.m[inside], self.backend.to_device(np.flatnonzero(inside)), operators

    def _hamiltonian(self, spin: int, k: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, Array]:
        """At k + step, among the plane waves of k; and those."""
        basis, to_device = self.basis, self.backend.to_device
        m, waves, operators = basis.cached(("at", *k, *step), lambda: self._fixed_terms(k, step))
        fixed = sum(each.matrices(waves, slice(1))[0] for each in operators)
        if self.symmetry.is_real:
            phases = to_device(np.exp(2j * np.pi * m @ self.symmetry.centre))
            fixed = (phases[:, None] * fixed * phases.conj()).real
        return m, fixed + self._local[spin].take(to_device(differences(basis.fields.m, m, m)))

    def solve(self, places: Sequence[tuple[int, np.ndarray, np.ndarray]]) -> list[States]:
        """At each (spin, k, step). A tiny `step` moves k, and keeps its plane waves."""
        xp, backend = self.xp, self.backend

        def batch(some: slice) -> list[States]:
            made = [self._hamiltonian(*each) for each in places[some]]
            size = max(len(m) for m, _ in made)
            matrices = xp.zeros((len(made), size, size), dtype=self.kind)
            for place, (m, matrix) in enumerate(made):
                matrices[place, : len(m), : len(m)] = matrix
                if len(m) < size:  # the padding lies above every level
                    above = 2 * xp.abs(matrix).sum(axis=1).max()
                    matrices[place, len(m) :, len(m) :] = above * xp.eye(size - len(m))
            values, vectors = backend.eigh(matrices)
            levels = backend.to_host(values)
            return [
                States(k + step, m, levels[place, : len(m)], vectors[place, : len(m), : len(m)].T.copy())
                for place, ((_, k, step), (m, _)) in enumerate(zip(places[some], made, strict=True))
            ]

        blocks = backend.blocks(len(places), 16 * self.basis.fewest_waves**2) if places else []
        return [each for part in backend.map(batch, blocks) for each in part]

    def image(self, states: States, operation: Operation, target: np.ndarray) -> States:
        rows = states.rows
        if operation.translation.any():
            rows = rows * self.backend.to_device(operation.phases(states.m))
        m = operation.waves(states.k, states.m, target)
        return States(target, m, states.levels, rows.conj() if operation.is_reversed else rows)

    def pulled_back(self, gradient: Gradient, states: States, operation: Operation) -> Gradient:
        """By the `states`, from that by their image."""
        rows, among = gradient.rows, gradient.among
        if operation.is_reversed:
            rows, among = rows.conj(), among.conj()
        if operation.translation.any():
            rows = rows * self.backend.to_device(operation.phases(states.m).conj())
        return Gradient(rows, among)

    def by_potential(self, gradient: Gradient, states: States, bands: slice, spin: int) -> np.ndarray:
        """δE/δv as a solver's vector on the host, from the gradient by some `bands` of all the `states`."""
        basis, xp, to_host = self.basis, self.xp, self.backend.to_host
        levels = self.backend.to_device(states.levels)
        apart = levels[bands, None] - levels
        is_near = xp.abs(apart) <= DEGENERATE
        mixing = 2 * (gradient.rows.conj() @ states.rows.T) / xp.where(is_near, np.inf, apart)
        mixing[:, bands] += gradient.among * is_near[:, bands]
        by_matrix = to_host((mixing @ states.rows.conj()).T @ states.rows[bands]).ravel()
        places, count = differences(basis.fields.m, states.m, states.m).ravel(), len(basis.fields.m)
        sums = np.bincount(places, by_matrix.real, count + 1) + 0j
        if not self.symmetry.is_real:
            sums += 1j * np.bincount(places, by_matrix.imag, count + 1)
        sums = sums[:count] * self._shift
        field = to_hartley(sums.conj() + sums[::-1]) / (2 * basis.system.cell.volume)
        return (to_host(basis.spin.shares(slice(spin, spin + 1))) * field).ravel()
