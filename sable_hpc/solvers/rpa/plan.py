"""The response's meshes and cut-offs: which are taken, how they add, and what they cost.

The changes with the mesh and with the cut-off nearly add. So a high cut-off is needed only on a coarse mesh,
and the same few calculations show what each choice leaves.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, integer, number
from sable_hpc.model.vacuum import cell_height, empty_spaces
from sable_hpc.solvers.rpa.correlation import ACCURACY
from sable_hpc.solvers.rpa.frequencies import FAR, frequency_count
from sable_hpc.solvers.rpa.screening import Pairing

_OF_CUT = 2 / 3  # of e_cut. Shorter waves would scatter the electrons past the orbitals' cut-off.
_OF_KINETIC = 100.0  # times an electron's kinetic energy, past which the response is a uniform gas's
_MODEL_POINTS = 64
_MOST_POINTS = 2000  # the pairs (q, k) grow as their square
_REACH = 12.0, 3.0  # the supercell is at least a + b / √gap bohr high, as the density matrix decays so
# The errors fall at least as these powers of the cut-off, and of the mesh's points along an axis.
_CUT_ORDER = 1.5
POTENTIAL_ORDER, SELF_ENERGY_ORDER = 3.0, 2.0
_EIGH = 12.0  # times n³: a diagonalisation, in operations at the speed of a matrix product
_EFFICIENCY = 0.6  # of that speed

Counts = tuple[int, ...]
Resolution = tuple[Counts, float]  # a mesh and a cut-off
Sum = dict[Resolution, float]


def _open_axes(basis: PlaneWaveBasis) -> list[bool]:
    across = [each.axis for each in empty_spaces(basis.system)]
    return [periodic and axis not in across for axis, periodic in enumerate(basis.system.periodic)]


def checked_mesh(basis: PlaneWaveBasis, given: Any) -> Counts | None:
    """One number stands for every direction that is periodic and crosses no vacuum."""
    if given is None:
        return None
    system, listed = basis.system, [given] if np.ndim(given) == 0 else list(given)
    counts = [integer("response_mesh", each, least=1) for each in listed]
    is_open = _open_axes(basis)
    if len(counts) == 1:
        counts = [counts[0] if each else 1 for each in is_open]
    if math.prod(counts) > _MOST_POINTS:
        raise InputError(f"response_mesh has {math.prod(counts):,} k-points; the limit is {_MOST_POINTS:,}")
    if len(counts) != system.dimension:
        raise InputError(
            f"response_mesh must be one number, or one for each of {system.dimension} directions"
        )
    if any(count > 1 and not each for count, each in zip(counts, is_open, strict=True)):
        raise InputError(
            "response_mesh must be 1 across a vacuum, and along a direction that is not periodic"
        )
    return tuple(counts)


def checked_cut(basis: PlaneWaveBasis, given: float | None) -> float | None:
    if given is not None and number("response_cut", given, above=0) > basis.e_cut * (1 + 1e-9):
        raise InputError(
            f"response_cut = {given:g} is above the orbitals' e_cut = {basis.e_cut:g} hartree, so the empty "
            "bands would be too few for the response at its highest G: lower it"
        )
    return given


def _ample_mesh(basis: PlaneWaveBasis, direct_gap: float) -> Counts:
    """A model is the ring of its own mesh."""
    if not basis.system.atoms:
        return basis.n_bvk
    system, reach = basis.system, _REACH[0] + _REACH[1] / math.sqrt(direct_gap)
    counts = (max(1, round(reach / cell_height(system, axis))) for axis in range(system.dimension))
    return tuple(count if is_open else 1 for count, is_open in zip(counts, _open_axes(basis), strict=True))


def default_mesh(basis: PlaneWaveBasis, direct_gap: float) -> Counts:
    """No finer than the basis's own; but two points would need three for their error, and are far worse."""
    if basis.system.atoms:
        each_axis = zip(basis.n_bvk, _ample_mesh(basis, direct_gap), _open_axes(basis), strict=True)
        return tuple(min(own + (own == 2), max(ample, 1 + is_open)) for own, ample, is_open in each_axis)
    if math.prod(basis.n_bvk) <= _MODEL_POINTS:
        return basis.n_bvk
    most = round(_MODEL_POINTS ** (1 / sum(n > 1 for n in basis.n_bvk)))
    return tuple(min(n, most) for n in basis.n_bvk)


def default_cut(basis: PlaneWaveBasis, kinetic_energy: float) -> float:
    cut = min(_OF_CUT * basis.e_cut, _OF_KINETIC * kinetic_energy / basis.system.electrons)
    return float(f"{cut:.2g}")


def on_mesh(basis: PlaneWaveBasis, counts: Counts) -> PlaneWaveBasis:
    """With the same fields. A solid's mesh passes through Γ."""
    if not basis.system.atoms:
        return basis if counts == basis.n_bvk else basis.with_mesh(counts)
    cuts: dict[str, Any] = {"e_cut": basis.e_cut, "density_cut": basis.density_cut}
    return PlaneWaveBasis(
        basis.system, n_bvk=counts, **cuts, backend=basis.backend, comm=basis.comm, _group=basis.group
    )


def _sum(*terms: tuple[Resolution, float]) -> Sum:
    found: Sum = {}
    for resolution, factor in terms:
        found[resolution] = found.get(resolution, 0.0) + factor
    return {resolution: factor for resolution, factor in found.items() if factor}


@dataclass(frozen=True)
class Plan:
    mesh: Counts
    cut: float
    coarse: Counts  # the mesh that has the whole cut-off
    low: float  # the cut-off on the whole mesh
    other_mesh: Counts  # that shows the error, unless it is the same
    other_cut: float

    @classmethod
    def chosen(
        cls,
        basis: PlaneWaveBasis,
        mesh: Counts | None,
        cut: float | None,
        direct_gap: float,
        kinetic_energy: float,
    ) -> "Plan":
        """Of a `mesh` and a `cut` that may be left open."""
        mesh, usual = mesh or default_mesh(basis, direct_gap), default_cut(basis, kinetic_energy)
        other = coarse = tuple(min(n, max(2, math.ceil(n / 2))) for n in mesh)
        finer = tuple(n + (n < ample) for n, ample in zip(mesh, _ample_mesh(basis, direct_gap), strict=True))
        if not basis.system.atoms and mesh == basis.n_bvk:
            other, coarse = mesh, tuple(min(n, 3) for n in mesh)
        elif coarse == mesh or not basis.system.atoms:  # one point says nothing, unless the cell is large
            other = finer if finer != mesh else tuple(math.ceil(n / 2) for n in mesh)
        own = cut or usual
        low = own / 2 if cut is None and coarse != mesh and basis.system.atoms else own
        return cls(mesh, own, coarse, low, other, min(2 * own, usual) if own < 0.75 * usual else own / 2)

    @property
    def main(self) -> Resolution:
        """Which every round takes anew."""
        return self.mesh, self.low

    @property
    def start(self) -> Resolution | None:
        """A cheaper one for a first round, after which one whole round is often enough."""
        fewer = tuple(min(n, max(2, round(0.75 * n))) for n in self.mesh)
        return None if fewer == self.mesh else (fewer, self.low)

    @property
    def value(self) -> Sum:
        return _sum((self.main, 1), ((self.coarse, self.cut), 1), ((self.coarse, self.low), -1))

    def errors(self, mesh_order: float = POTENTIAL_ORDER) -> dict[str, Sum]:
        """Half-widths, by the names of `Errors`: what is left if a change falls as a power."""
        share = 1 / abs(1 - (self.cut / self.other_cut) ** _CUT_ORDER)
        found = {"basis": _sum(((self.coarse, self.cut), share), ((self.coarse, self.other_cut), -share))}
        if ratios := [n / m for n, m in zip(self.mesh, self.other_mesh, strict=True) if n != m]:
            # A finer mesh of few points may still be far from the limit.
            share = 1 / abs(1 - min(ratios) ** (mesh_order if min(ratios) > 1 else mesh_order - 1))
            found["mesh"] = _sum((self.main, share), ((self.other_mesh, self.low), -share))
        return found

    @property
    def resolutions(self) -> list[Resolution]:
        """Those of one mesh are together."""
        return sorted({each for terms in (self.value, *self.errors().values()) for each in terms})

    @property
    def every(self) -> list[Resolution]:
        return [*filter(None, [self.start]), *self.resolutions]

    def operations(self, costs: dict[Resolution, "Cost"], rounds: int) -> float:
        """Of a run of so many rounds, with its self-energy."""
        again = [self.main] * (rounds - 1 - (self.start is not None))
        potentials = sum(costs[each].energy + costs[each].derivative for each in (*self.every, *again))
        return potentials + sum(costs[each].self_energy for each in self.resolutions)


@dataclass(frozen=True)
class Cost:
    """Of one resolution."""

    energy: float  # operations, of all ranks
    derivative: float  # more
    self_energy: float  # with its own response
    bytes: float  # of one rank

    @classmethod
    def of(cls, pairing: Pairing, cut: float, gap: float) -> "Cost":
        basis, ranks, threads = pairing.basis, pairing.basis.comm.size, pairing.basis.backend.threads
        n, parts, full = basis.fewest_waves, 1 if pairing.symmetry.is_real else 2, basis.occupied
        count, few = frequency_count(gap, basis.e_cut, ACCURACY), frequency_count(FAR, 1, ACCURACY / 10)
        waves = len(pairing.waves(pairing.transfers[-1], cut))
        pairs = [pairing.pairs(each) for each in pairing.transfers]
        total, uppers = sum(map(len, pairs)), [{pair.upper for pair in each} for each in pairs]
        elements, response = (
            2.0 * full * waves * n * n * total,
            (few + FAR ** (basis.system.dimension / 2) * count) * full * n * waves**2 * total,
        )
        energy = (
            elements
            + response
            + _EIGH * n**3 * len(set().union(*uppers))
            + 6.0 * count * waves**3 * len(pairs)
        )
        derivative = 3 * elements + 2 * response + 6.0 * n**3 * sum(map(len, uppers))
        of_edges = _EIGH * n**3 * max(map(len, uppers))  # an edge off the mesh has as many partners
        held = math.ceil((len(pairing.places) * min(2, ranks) + max(map(len, uppers))) / ranks) + 9 * threads
        numbers = held * n * n + (3 + 2 * parts * threads) * 1.5 * count * waves**2 + 18 * threads * n * waves
        return cls(
            parts**2 * energy, parts**2 * derivative, parts**2 * (energy + of_edges), 8.0 * parts * numbers
        )


def product_rate(basis: PlaneWaveBasis, size: int) -> float:
    """Operations per second, of matrix products on one thread or device."""
    matrix, times = basis.xp.ones((size, size)), []
    for _ in range(3):
        began = time.perf_counter()
        float((matrix @ matrix)[0, 0])
        times.append(time.perf_counter() - began)
    return 2 * size**3 / min(times)


def seconds_for(basis: PlaneWaveBasis, operations: float) -> float:
    rate = product_rate(basis, min(basis.fewest_waves, 1024))
    return operations / (_EFFICIENCY * rate * basis.comm.size * basis.backend.threads)
