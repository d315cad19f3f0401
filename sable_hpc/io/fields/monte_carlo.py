"""What Monte Carlo densities need: histograms undone, supercells folded, and mixed estimates extrapolated."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model.atoms import Atom, coinciding
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples, frequencies, interpolant, on_grid

DRAWS = 8  # of a density's errors, with which a standard error is known to 25%
_APERIODIC = 0.3  # of a density's norm in X; noise never leaves so much outside the primitive cell's waves
_SAME_ATOM = 0.01  # bohr


def _mapped(samples: Samples, change: Callable[[np.ndarray], np.ndarray], note: str) -> Samples:
    """With a linear map applied to the values, to the magnetisation and to the errors."""
    spin = None if samples.magnetisation is None else change(samples.magnetisation)
    draws = None if samples.errors is None else np.array([change(each) for each in samples.draws(DRAWS)])
    vector = samples.magnetisation_vector
    changed = replace(
        samples,
        values=change(samples.values),
        magnetisation=spin,
        magnetisation_vector=None if vector is None else np.array([change(each) for each in vector]),
        notes=(*samples.notes, note),
    )
    return with_deviations(changed, draws)


def with_deviations(samples: Samples, deviations: np.ndarray | None) -> Samples:
    errors = None if deviations is None else np.sqrt(np.mean(deviations**2, axis=0))
    return replace(samples, errors=errors, deviations=deviations)


def from_histogram(means: Samples) -> Samples:
    """Point values from the means over bins, which damp each wave by Π sinc(m_j / n_j)."""
    damping = math.prod(np.ix_(*(np.sinc(np.fft.fftfreq(count)) for count in means.values.shape)))
    note = "the values are a histogram's: the damping of its bins was undone"
    return _mapped(means, lambda values: np.fft.ifftn(np.fft.fftn(values) / damping).real, note)


def _norm(values: np.ndarray, cell: Lattice) -> float:
    """Squared, in X, per volume and without the mean."""
    m = frequencies(values.shape)
    spectrum = np.abs(np.fft.fftn(values - values.mean(), norm="forward")) ** 2
    return float((spectrum / (1 + ((m @ cell.reciprocal) ** 2).sum(axis=-1))).sum())


def folded(samples: Samples, cell: Lattice) -> Samples:
    """The mean over the primitive cells of a supercell: its waves that the primitive cell has too."""
    multiples, shape = samples.cell.multiples_of(cell), np.array(samples.values.shape)
    if multiples is None:
        raise InputError(f"its cell {samples.lattice.tolist()} is not the lattice {cell.vectors.tolist()}")
    every = np.indices(shape + 1 - shape % 2).reshape(len(shape), -1).T - shape // 2
    m = every @ np.linalg.inv(multiples).T
    kept = np.abs(m - np.rint(m)).max(axis=1) < 1e-6
    own = np.rint(m[kept]).astype(int)

    def fold(values: np.ndarray) -> np.ndarray:
        return on_grid(own, interpolant(values, every[kept]))

    left = (
        max(0.0, 1 - _norm(fold(samples.values), cell) / (_norm(samples.values, samples.cell) + 1e-30)) ** 0.5
    )
    cells = round(samples.cell.volume / cell.volume)
    if left > _APERIODIC:
        raise InputError(
            f"its grid spans {cells} cells of the lattice, but {left:.0%} of the density's variation "
            "differs from one to the next: correct the lattice, or leave it out to take the file's"
        )
    note = f"its supercell of {cells} cells was folded into one, which removed {left:.1e} of its variation"
    atoms: tuple[Atom, ...] = ()
    if samples.atoms:
        positions = np.round(np.array([atom.position for atom in samples.atoms]) @ multiples, 7) % 1
        repeated = {later for _, later in coinciding(positions, cell, _SAME_ATOM)}
        listed = enumerate(zip(samples.atoms, positions.tolist(), strict=True))
        atoms = tuple(Atom(atom.element, tuple(at)) for place, (atom, at) in listed if place not in repeated)
    return replace(_mapped(samples, fold, note), cell=cell, atoms=atoms)


def extrapolated(mixed: Samples, variational: Samples) -> Samples:
    """2 DMC - VMC, whose error is of second order in that of the trial wave function."""
    same_cell = mixed.cell.matches(variational.cell, 1e-5) and np.allclose(
        mixed.origin, variational.origin, atol=1e-5
    )
    if not same_cell or mixed.values.shape != variational.values.shape:
        raise InputError("the VMC density must have the cell and the grid of the DMC one")

    def of_spin(name: str) -> np.ndarray | None:
        ours, theirs = getattr(mixed, name), getattr(variational, name)
        return None if ours is None else 2 * ours - (0 if theirs is None else theirs)

    # The two runs are independent, so any pairing of their draws is a draw of the difference.
    draws = [
        factor * np.roll(np.resize(each.draws(DRAWS), (DRAWS, *each.values.shape)), place, axis=0)
        for place, (factor, each) in enumerate(((2, mixed), (-1, variational)))
        if each.errors is not None
    ]
    notes = (
        *dict.fromkeys([*mixed.notes, *variational.notes]),
        "the density is the extrapolation 2 DMC - VMC",
    )
    found = replace(
        mixed,
        values=2 * mixed.values - variational.values,
        magnetisation=of_spin("magnetisation"),
        magnetisation_vector=of_spin("magnetisation_vector"),
        notes=notes,
        failed_premises=tuple(dict.fromkeys([*mixed.failed_premises, *variational.failed_premises])),
    )
    return with_deviations(found, np.sum(draws, axis=0) if draws else None)


def magnetisation_if_real(up: np.ndarray, down: np.ndarray, cell: Lattice) -> np.ndarray | None:
    """A Monte Carlo run counts the two spins apart even where they differ only by noise."""
    moment = abs((up - down).mean()) * cell.volume
    return up - down if moment > 0.01 or _norm(up - down, cell) > 0.05**2 * _norm(up + down, cell) else None


def vector_if_real(vector: np.ndarray, total: np.ndarray, cell: Lattice) -> np.ndarray | None:
    """Likewise for the magnetisation of spinors."""
    each_real = (magnetisation_if_real(total + each, total - each, cell) is not None for each in vector)
    return vector if any(each_real) else None
