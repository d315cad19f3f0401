"""GW's self-energy at the band edges, without renormalisation, whose difference gives the discontinuity.

Niquet and Gonze, Phys. Rev. B 70, 245115. At an edge no pole of G lies inside the contour, so imaginary
frequencies suffice. The sum over q is centred on the edge, which need not be on the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.grid import fast_length, transform
from sable_hpc.runtime.backend import Array, squares
from sable_hpc.solvers.rpa.correlation import ACCURACY
from sable_hpc.solvers.rpa.frequencies import Frequencies
from sable_hpc.solvers.rpa.ledger import Ledger
from sable_hpc.solvers.rpa.screening import Screening, Transfer
from sable_hpc.solvers.rpa.spectrum import DEGENERATE, Gradient, Spectrum, States
from sable_hpc.solvers.rpa.symmetry import Operation, Orbits
from sable_hpc.solvers.rpa.transitions import Transitions, Waves

DEEPEST = 0.5  # of the gap: how far inside its band a level may lie, as W has no pole below the gap
_SNAP = 0.01  # of a reciprocal vector: a search ends this near to an edge's line of symmetry


@dataclass(frozen=True, eq=False)
class Edge:
    """The levels at a band edge or in a valley near it, which may be degenerate."""

    spin: int
    is_full: bool
    states: States
    density: np.ndarray  # their mean, as a solver's vector on the host; not symmetrised

    @classmethod
    def at(cls, screening: Screening, spin: int, k: np.ndarray, is_full: bool) -> "Edge":
        spectrum = screening.spectrum
        k = screening.pairing.nearest(spectrum.symmetry.snapped(k, _SNAP)[None])[0]
        (states,), filled = spectrum.solve([(spin, k, 0 * k)]), spectrum.filled[spin]
        near = np.flatnonzero(np.abs(states.levels - states.levels[filled - is_full]) <= DEGENERATE)
        bands = slice(int(near[0]), int(near[-1]) + 1)
        mean = Gradient(0 * states.rows[bands], spectrum.xp.eye(len(near)) / len(near))
        own = states.bands(bands)
        return cls(
            spin,
            is_full,
            States(k, own.m, own.levels, own.rows.copy()),
            spectrum.by_potential(mean, states, bands, spin),
        )


def _exchange(screening: Screening, edge: States, full: States, at_zero: float) -> float:
    """Σ_G w |M|² over the `full` bands, as a mean over the edge's levels."""
    if not len(full.levels):
        return 0.0
    backend, reach = screening.backend, np.ptp(edge.m, axis=0) + np.ptp(full.m, axis=0)
    shape, lowest = tuple(fast_length(int(n) + 1) for n in reach), full.m.min(axis=0) - edge.m.max(axis=0)
    momenta = full.k - edge.k + lowest + (np.indices(shape).reshape(len(shape), -1).T - lowest) % shape
    kernel = screening.pairing.long_waves(momenta) + at_zero * (np.abs(momenta).max(axis=1) < 1e-9)
    left, right = (transform(backend, each.m, shape).to_grid(each.rows + 0j) for each in (edge, full))
    axes, total = tuple(range(1, len(shape) + 1)), 0.0
    for band in range(len(left)):
        pairs = backend.fftn((left[band].conj() * right).reshape(-1, *shape), axes).reshape(len(right), -1)
        total += float(squares(pairs).sum(axis=0) @ backend.to_device(kernel))
    return total / len(left) / len(kernel) ** 2


def _correlation(
    spectrum: Spectrum,
    edge: States,
    every: States,
    filled: int,
    waves: Waves,
    frequencies: Frequencies,
    screened: Array,
) -> float:
    signs = np.where(np.arange(len(every.levels)) < filled, -1.0, 1.0)
    distances = np.maximum(signs * (every.levels - edge.levels.mean()), -DEEPEST * frequencies.least)
    weights = frequencies.of_propagator(distances) * signs[:, None]
    factors, total = spectrum.backend.to_device(weights), spectrum.xp.zeros(())
    for _, _, elements in Transitions(spectrum.backend, edge, every, waves).elements():
        for place in range(len(screened)):
            total += (spectrum.backend.dots(elements, elements @ screened[place]) @ factors[:, place]).sum()
    return float(total) / len(edge.levels)


def self_energies(
    screening: Screening, edges: Sequence[Edge], cut: float, ledger: Ledger | None = None, name: str = ""
) -> np.ndarray:
    """⟨Σ_x⟩ and ⟨Σ_c(ε)⟩ at each edge, as (edge, 2). Collective."""
    basis, spectrum, pairing = screening.basis, screening.spectrum, screening.pairing
    long_waves, volume = pairing.long_waves, basis.system.cell.volume
    bare = long_waves.at_zero() if long_waves.is_singular else 0.0

    def at(transfer: Transfer) -> np.ndarray:
        # A fit of W needs more frequencies than its integral does.
        frequencies, waves = (
            screening.frequencies(ACCURACY**1.4).with_static(),
            screening.waves(transfer, cut),
        )
        screened, polarisability, q = (
            screening.dielectric(transfer, waves, frequencies)[1],
            np.zeros((3, 3)),
            transfer.q,
        )
        if (approach := transfer.approach) is not None:
            moment = long_waves(q) * ((q @ basis.system.cell.reciprocal) ** 2).sum()
            polarisability = (1 / (1 + float(screened[0, 0, 0].real)) - 1) / moment * approach.space
            waves, q = screening.waves(transfer, cut, head=False), 0 * q
        terms = []
        for place, edge in enumerate(edges):
            points, operations = pairing.symmetry.star(edge.states.k)
            orbits = Orbits.of(points, pairing.symmetry.keeping(transfer.q))
            terms += [
                (place, points[i], operations[i], size / len(points))
                for i, size in zip(orbits.first, orbits.sizes, strict=True)
            ]

        def of_term(term: tuple[int, np.ndarray, Operation, float]) -> np.ndarray:
            place, k, operation, weight = term
            edge, found = edges[place], np.zeros((len(edges), 2))
            every = screening.states_at(edge.spin, k + q)
            lower, filled = spectrum.image(edge.states, operation, k), spectrum.filled[edge.spin]
            found[place, 0] = -_exchange(screening, lower, every.bands(slice(filled)), bare)
            found[place, 1] = _correlation(spectrum, lower, every, filled, waves, frequencies, screened)
            return weight * found

        own = terms[basis.comm.rank :: basis.comm.size]  # in turns, since an edge off the mesh is dearer
        total = sum(basis.backend.map(of_term, own) if own else [], np.zeros((len(edges), 2)))
        return np.r_[polarisability.ravel(), transfer.weight / volume * basis.comm.sum(total).ravel()]

    sums = (ledger or Ledger()).total(name, at, pairing.with_limits)
    found = sums[9:].reshape(-1, 2).copy()
    if long_waves.is_singular:  # each level's own charge, which the crystal screens
        charges = [basis.spin_field_on_host(edge.density).scalar for edge in edges]
        medium = max(zip(edges, charges, strict=True), key=lambda pair: pair[0].is_full)[1]
        for place, (edge, charge) in enumerate(zip(edges, charges, strict=True)):
            own = long_waves.polarisation_at_zero(sums[:9].reshape(3, 3), charge, medium)
            found[place, 1] += (-own if edge.is_full else own) / (2 * len(pairing.points) * volume)
    return found
