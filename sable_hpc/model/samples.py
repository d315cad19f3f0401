"""A periodic function known on an even grid, and its Fourier series."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.potentials import Host, Potential
from sable_hpc.model.premises import FailedPremise

_WHOLE = 1e-3  # of the electrons, by which a grid may miscount them


@dataclass(frozen=True, eq=False)
class Samples(Potential):
    """Values at origin + Σ (i_j / n_j) a_j, in atomic units. Serves as a density or as a potential.

    Attributes:
        values: (n_1, ..., n_d); of both spins together.
        origin: (d,), in bohr.
        notes: What the reader took for granted, or changed.
        atoms: Those that the file lists.
        magnetisation: Up less down, if the file has two spins.
        errors: The standard error of each value, if it is known.
    """

    values: np.ndarray
    cell: Lattice
    origin: np.ndarray
    notes: tuple[str, ...] = ()
    atoms: tuple[Atom, ...] = ()
    magnetisation: np.ndarray | None = None
    errors: np.ndarray | None = None
    # (draw, n_1, ..., n_d): errors as they came, with their correlations.
    deviations: np.ndarray | None = None
    needs_symmetrising: bool = False  # as a mean over twists that each stand for a star of them
    is_paw: bool = False  # a pseudo-density with compensation charges, as VASP's is
    has_spinors: bool = False  # whether the calculation had
    magnetisation_vector: np.ndarray | None = None  # (3, n_1, n_2, n_3), of non-collinear spins
    failed_premises: tuple[FailedPremise, ...] = ()
    label: str = ""  # the names of the file, column or dataset that were chosen

    @property
    def lattice(self) -> np.ndarray:
        """The lattice vectors as rows, in bohr."""
        return self.cell.vectors

    @property
    def integral(self) -> float:
        """Over the cell: for a density, its electrons."""
        return float(self.values.mean() * self.cell.volume)

    def moment(self, electrons: float, is_smeared: bool) -> float:
        """Up less down, for a system of so many `electrons`. Without a smearing, each spin's are whole."""
        assert self.magnetisation is not None
        # A PAW density may have other valence electrons, but has the same moment.
        count = self.integral if self.is_paw else electrons
        moment = float(self.magnetisation.mean() / self.values.mean() * count)
        whole = 2 * round((moment + electrons) / 2) - electrons
        return whole if abs(moment - whole) < _WHOLE * electrons and not is_smeared else moment

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        """Coefficients of the trigonometric interpolant, which are exact for a band-limited function."""
        if not self.cell.matches(system.cell, 1e-4):
            raise InputError(
                f"the samples' cell {self.lattice.tolist()} is not the lattice {system.cell.vectors.tolist()}"
            )
        return interpolant(self.values, m) * np.exp(-1j * (m @ system.cell.reciprocal) @ self.origin)

    def draws(self, count: int) -> np.ndarray:
        """Changes as large as the values' errors: the stored ones, or else seeded and independent."""
        if self.deviations is not None:
            return self.deviations
        assert self.errors is not None
        noise = [np.random.default_rng(seed).standard_normal(self.errors.shape) for seed in range(count)]
        return self.errors * np.array(noise)


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """The indices m of a grid's transform, (*shape, d)."""
    axes = (np.rint(np.fft.fftfreq(count, 1 / count)).astype(int) for count in shape)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def interpolant(values: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The Fourier coefficients at m (n, d) of values on an even grid."""
    shape = np.array(values.shape)
    # On an even grid the highest mode is shared between +G and -G, which keeps the series real.
    share = np.where(2 * np.abs(m) < shape, 1.0, 0.5 * (2 * np.abs(m) == shape)).prod(axis=1)
    return share * np.fft.fftn(values, norm="forward")[tuple((m % shape).T)]


def on_grid(m: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """A real Fourier series on the smallest grid that holds it."""
    box = np.zeros(2 * np.abs(m).max(axis=0) + 1, dtype=complex)
    box[tuple(m.T)] = coefficients
    return np.fft.ifftn(box, norm="forward").real
