"""The response at each irreducible q of a mesh, with its pairs (q, k) shared among the ranks."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeVar

import numpy as np

from sable_hpc.basis import waves as wave_sets
from sable_hpc.basis.mesh import Mesh, folded
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.runtime.comm import shares
from sable_hpc.solvers.rpa.frequencies import Frequencies
from sable_hpc.solvers.rpa.long_waves import Approach, LongWaves
from sable_hpc.solvers.rpa.spectrum import Gradient, Spectrum, States, differences
from sable_hpc.solvers.rpa.symmetry import Operation, Orbits, Symmetry, is_whole
from sable_hpc.solvers.rpa.transitions import Transitions, Waves, hermitian

LEAST_GAP = 1e-4  # hartree
NEEDS_GAP = "RPA's optimised potential is for insulators"

Item = TypeVar("Item")
Place = tuple[int, int, tuple[float, ...]]  # a spin, an irreducible k-point, and any tiny step from it


@dataclass(frozen=True, eq=False)
class Transfer:
    """An irreducible q."""

    q: np.ndarray
    weight: float
    approach: Approach | None = None  # if it stands for Coulomb's q = 0


@dataclass(frozen=True, eq=False)
class Pair:
    """Full bands at k and empty ones at k + q, each the image of those at a `Place`."""

    k: np.ndarray
    weight: float
    lower: Place
    to_lower: Operation
    upper: Place
    to_upper: Operation


class Pairing:
    """Which pairs the mesh of a basis has. This solves nothing."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self.symmetry, self.long_waves = basis, Symmetry(basis), LongWaves(basis)
        self.points = self.nearest(basis.mesh.points)
        self.orbits, self.no_step = (
            Orbits.of(self.points, self.symmetry.operations),
            (0.0,) * len(basis.n_bvk),
        )
        self.spins = [spin for spin, count in enumerate(basis.system.bands_filled) if count]
        self.places = [
            (spin, point, self.no_step) for spin in self.spins for point in self.orbits.first.tolist()
        ]
        steps = self.nearest(Mesh.even(basis.n_bvk, (False,) * len(basis.n_bvk)).points)
        orbits = Orbits.of(steps, self.symmetry.operations)
        even = [
            Transfer(q, size / len(steps)) for q, size in zip(steps[orbits.first], orbits.sizes, strict=True)
        ]
        self.with_limits = even  # and Coulomb's q = 0 approached from each side
        if self.long_waves.is_singular:
            approaches = self.long_waves.approaches(self.symmetry)
            limits = [Transfer(each.q, each.share / len(steps), each) for each in approaches]
            self.with_limits = [*limits, *(each for each in even if each.q.any())]
        # In a sheet the head of X vanishes as q does, so the energy needs no limit.
        self.transfers = self.with_limits if self.long_waves.sheet is None else even

    def nearest(self, points: np.ndarray) -> np.ndarray:
        basis = self.basis
        return folded(points, basis.system.cell) if basis.system.atoms else basis.in_first_zone(points)

    def waves(self, transfer: Transfer, cut: float) -> np.ndarray:
        """The G with |q + G|² / 2 ≤ cut, the shortest first."""
        cell, q = self.basis.system.cell, transfer.q * (transfer.approach is None)
        m = wave_sets.sphere(cell, math.sqrt(2 * cut) + float(np.linalg.norm(q @ cell.reciprocal)) + 1e-9)
        energies = wave_sets.kinetic_energies(cell, q[None], m)[0]
        order = np.argsort(np.round(energies, 9), kind="stable")
        # A shell is kept whole, though the lattice be typed with few digits.
        shell = np.r_[0, np.cumsum(np.diff(energies[order]) > 1e-6 * cut)]
        return m[order[shell <= shell[wave_sets.within(energies[order], cut)].max(initial=0)]]

    def pairs(self, transfer: Transfer) -> list[Pair]:
        """Those that the little group of q leaves, in the order of their upper states."""
        points, orbits, found = self.points, self.orbits, []
        own = Orbits.of(points, self.symmetry.keeping(transfer.q))
        for lower, size in zip(own.first, own.sizes, strict=True):
            upper, step = lower, self.no_step
            if transfer.approach is None:
                upper = is_whole(points[lower] + transfer.q - points).argmax()
            else:
                step = tuple(
                    np.round(transfer.q @ np.linalg.inv(orbits.operations[lower].matrix), 18).tolist()
                )
            first, second = (int(orbits.first[orbits.orbit[each]]) for each in (lower, upper))
            for spin in self.spins:
                ends = (spin, first, self.no_step), orbits.operations[lower], (spin, second, step)
                found.append(Pair(points[lower], size / len(points), *ends, orbits.operations[upper]))
        return sorted(found, key=lambda pair: pair.upper)


class Screening:
    """Of a solver's vector `potential`, on the mesh of a `pairing`. Its methods are collective.

    Every rank holds all full bands, but only the empty ones of its own pairs.
    """

    def __init__(self, pairing: Pairing, potential: Array) -> None:
        self.pairing, self.basis = pairing, pairing.basis
        self.backend, self.xp, self.comm = self.basis.backend, self.basis.xp, self.basis.comm
        self.spectrum = Spectrum(self.basis, potential)
        self._held: dict[Place, States] = {}
        self._own = self.share(pairing.places)

    def share(self, items: list[Item]) -> list[Item]:
        return items[shares(len(items), self.comm.size)[self.comm.rank]]

    def _solve(self, places: list[Place]) -> None:
        """The states beside the mesh are kept only until others are needed."""
        self._held = {
            place: each for place, each in self._held.items() if place in places or not any(place[2])
        }
        missing = [place for place in dict.fromkeys(places) if place not in self._held]
        asked = [(spin, self.pairing.points[point], np.array(step)) for spin, point, step in missing]
        self._held |= zip(missing, self.spectrum.solve(asked), strict=True)

    @cached_property
    def _full(self) -> tuple[dict[Place, States], float, float]:
        """The full bands; and the least and the greatest excitation energy of one electron."""
        self._solve(self._own)
        own = []
        for place in self._own:
            states, count = self._held[place], self.spectrum.filled[place[0]]
            rows = self.backend.to_host(states.rows[:count])
            own.append((place, states.k, states.m, states.levels[:count], rows, states.levels[[count, -1]]))
        every = [each for part in self.comm.gather(own) for each in part]
        least, most = math.inf, 0.0
        for spin in self.pairing.spins:
            full, empty = (np.array([each[i] for each in every if each[0][0] == spin]) for i in (3, 5))
            least, most = min(least, empty.min() - full.max()), max(most, empty.max() - full.min())
        if least < LEAST_GAP:
            raise InputError(f"{NEEDS_GAP}, and these bands have no gap on the response's mesh")
        found = {each[0]: States(*each[1:4], self.backend.to_device(each[4])) for each in every}
        return found, least, most

    def states_at(self, spin: int, k: np.ndarray) -> States:
        """At any k. This communicates nothing."""
        pairing = self.pairing
        for point in np.flatnonzero(is_whole(pairing.points - k)):
            place = spin, int(pairing.orbits.first[pairing.orbits.orbit[point]]), pairing.no_step
            if place in self._held:
                return self.spectrum.image(self._held[place], pairing.orbits.operations[point], k)
        (states,) = self.spectrum.solve([(spin, pairing.nearest(k[None])[0], 0 * k)])
        return self.spectrum.image(states, pairing.symmetry.operations[0], k)

    def frequencies(self, accuracy: float) -> Frequencies:
        system = self.basis.system
        plasma = math.sqrt(system.strength * system.electrons / system.cell.volume)
        return Frequencies.between(self._full[1], math.hypot(self._full[2], plasma), accuracy)

    def waves(self, transfer: Transfer, cut: float, head: bool = True) -> Waves:
        """Without the `head`, q + G = 0 is left out."""
        m = self.pairing.waves(transfer, cut)
        kernel = self.pairing.long_waves(transfer.q + m)
        if transfer.approach is not None:
            kernel[0] *= head
        return Waves(m, self.backend.to_device(np.sqrt(np.maximum(kernel, 0))))

    def _own_pairs(self, transfer: Transfer) -> list[list[Pair]]:
        """By their upper states, which are then at hand."""
        assert self._full
        own = self.share(self.pairing.pairs(transfer))
        self._solve([pair.upper for pair in own])
        return [list(group) for _, group in groupby(own, lambda pair: pair.upper)]

    def _transitions(self, pair: Pair, transfer: Transfer, waves: Waves) -> tuple[Transitions, float]:
        """And their weight in the response."""
        spectrum, basis = self.spectrum, self.basis
        empty = self._held[pair.upper].bands(slice(spectrum.filled[pair.upper[0]], None))
        lower = spectrum.image(self._full[0][pair.lower], pair.to_lower, pair.k)
        upper = spectrum.image(empty, pair.to_upper, pair.k + transfer.q)
        return Transitions(
            self.backend, lower, upper, waves
        ), basis.spin.capacity * pair.weight / basis.system.cell.volume

    def _symmetrised(self, matrices: Array, transfer: Transfer, waves: Waves) -> Array:
        """By the little group, as a product of small sets of its operations."""
        to_device, count = self.backend.to_device, len(waves.m)
        for factor in _factors(self.pairing.symmetry.keeping(transfer.q)):
            total = matrices.copy()
            for operation in factor:
                images = operation.waves(transfer.q, waves.m, transfer.q)
                sources = np.argsort(differences(waves.m, images, 0 * images[:1])[:, 0])
                phases = operation.phases(waves.m)[sources]
                turned = matrices.reshape(-1, count**2).take(
                    to_device(sources[:, None] * count + sources), axis=1
                )
                turned *= to_device(phases.conj()[:, None] * phases)
                total += turned.conj() if operation.is_reversed else turned
            matrices = total / (len(factor) + 1)
        return matrices

    def dielectric(
        self, transfer: Transfer, waves: Waves, frequencies: Frequencies
    ) -> tuple[float, Array, Array]:
        """∫ dω/2π Tr[ln(1 - X) + X]; (1 - X)⁻¹ - 1, as (ω, G, G); and -X of the shortest wave, by ω."""
        xp, backend, count = self.xp, self.backend, len(waves.m)
        points, size = frequencies.points, count * (1 if self.spectrum.symmetry.is_real else 2)
        pairs = [pair for group in self._own_pairs(transfer) for pair in group]

        def of_some(some: list[Pair]) -> Array:
            sums = [xp.zeros((len(each), size, size)) for each in (points, frequencies.far[0])]
            for pair in some:
                transitions, weight = self._transitions(pair, transfer, waves)
                transitions.add_response(sums, frequencies, weight)
            near, far = (hermitian(each, count) for each in sums)
            near += xp.tensordot(backend.to_device(frequencies.far[1]), far, 1)
            return near

        by_thread = [pairs[i :: backend.threads] for i in range(max(1, min(backend.threads, len(pairs))))]
        response = backend.summed_over(self.comm, backend.total(of_some, by_thread))
        heads, own = response[:, 0, 0].real.copy(), shares(len(points), self.comm.size)[self.comm.rank]
        screened, traces, identity = xp.zeros_like(response), xp.zeros(len(points)), xp.eye(count)

        def invert(some: slice) -> None:
            some = slice(own.start + some.start, own.start + some.stop)
            matrices = self._symmetrised(response[some], transfer, waves)
            root = backend.inverse_cholesky(identity + matrices)
            diagonals = (xp.diagonal(each, axis1=1, axis2=2).real for each in (root, matrices))
            traces[some] = -(2 * xp.log(next(diagonals)) + next(diagonals)).sum(axis=1)
            screened[some] = dagger(root) @ root - identity

        if own.stop > own.start:
            backend.map(invert, backend.blocks(own.stop - own.start, 16 * count**2))
        energy = frequencies.weights @ self.comm.sum(backend.to_host(traces))
        return float(energy), backend.summed_over(self.comm, screened), heads

    def derivative(
        self, transfer: Transfer, waves: Waves, frequencies: Frequencies, kernels: Array
    ) -> np.ndarray:
        """That of -∫ dω/2π Tr W X by the potential, at fixed `kernels` W. It is yet to be symmetrised."""
        spectrum, backend, full = self.spectrum, self.backend, self._full[0]
        near = kernels * backend.to_device(frequencies.weights)[:, None, None]
        far = self.xp.tensordot(backend.to_device(frequencies.far[1].T), near, 1)
        side_by_side = [each.swapaxes(0, 1).reshape(len(waves.m), -1) for each in (near, far)]
        del near, far

        def of_group(pairs: list[Pair]) -> tuple[np.ndarray, list[tuple[Place, Gradient]]]:
            states, spin = self._held[pairs[0].upper], pairs[0].upper[0]
            of_lower, total = [], None
            for pair in pairs:
                transitions, weight = self._transitions(pair, transfer, waves)
                lower, upper = transitions.gradients(frequencies, side_by_side, weight)
                of_lower.append((pair.lower, spectrum.pulled_back(lower, full[pair.lower], pair.to_lower)))
                upper = spectrum.pulled_back(upper, states, pair.to_upper)
                total = upper if total is None else total + upper
            assert total is not None
            return spectrum.by_potential(total, states, slice(spectrum.filled[spin], None), spin), of_lower

        groups = self._own_pairs(transfer)
        parts = backend.map(of_group, groups) if groups else []
        found = sum((field for field, _ in parts), np.zeros(len(self.basis.g_squared)))
        # The gradient by full bands goes to the rank that has all the states of their k-point.
        sent: dict[Place, np.ndarray] = {}
        for place, gradient in (each for _, of_lower in parts for each in of_lower):
            joined = backend.to_host(self.xp.concatenate([gradient.among, gradient.rows], axis=1))
            sent[place] = sent.get(place, 0) + joined
        received = self.comm.gather(sent)
        for place in self._own:
            joined = backend.to_device(np.sum([each[place] for each in received if place in each], axis=0))
            gradient = Gradient(joined[:, len(joined) :], joined[:, : len(joined)])
            found += spectrum.by_potential(gradient, self._held[place], slice(len(joined)), place[0])
        return self.comm.sum(found)


def _factors(group: list[Operation]) -> list[list[Operation]]:
    """Sets that, each with the identity, multiply to the group: the cosets along a chain of subgroups."""
    places = {each.matrix.tobytes(): place for place, each in enumerate(group)}
    table = np.array([[places[(one.matrix @ other.matrix).tobytes()] for other in group] for one in group])

    def generated(members: np.ndarray) -> np.ndarray:
        grown = np.unique(table[np.ix_(members, members)])
        return members if len(grown) == len(members) else generated(grown)

    members = np.zeros(1, int)
    found: list[list[Operation]] = []
    while len(members) < len(group):
        others = np.setdiff1d(np.arange(len(group)), members)
        larger = min((generated(np.r_[members, each]) for each in others), key=len)
        firsts = np.unique(table[np.ix_(members, larger)].min(axis=0))
        members, found = larger, [*found, [group[each] for each in firsts[1:]]]
    return found
