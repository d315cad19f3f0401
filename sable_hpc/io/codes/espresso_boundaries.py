"""pw.x's corrections for a cell with a vacuum, as fixed potentials at the calculation's own density.

The dipole correction is Bengtsson's (Phys. Rev. B 59, 12301), the cut-off for sheets that of Sohier, Calandra
and Mauri (Phys. Rev. B 96, 075448), and that for molecules Martyna and Tuckerman's (J. Chem. Phys. 110,
2810). The gate is that of Brumme, Calandra and Mauri (Phys. Rev. B 89, 245406).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System, valences
from sable_hpc.model.vacuum import cell_height


@dataclass(frozen=True)
class Contribution:
    potential: np.ndarray  # its coefficients at the density's m
    energy: float  # with the ions' part
    # The parts of that which pw.x counts in its Hartree and Ewald energies.
    hartree: float = 0.0
    ions: float = 0.0


def overlap(system: System, left: np.ndarray, right: np.ndarray) -> float:
    """The integral of the product of two fields, from their coefficients."""
    return system.cell.volume * float(np.vdot(left, right).real)


def of_planes(values: np.ndarray, m: np.ndarray, axis: int) -> np.ndarray:
    """Coefficients at m of a field that has these values on the grid's planes across an axis."""
    series = np.fft.fft(values, norm="forward")
    return series[m[:, axis] % len(values)] * ~np.delete(m, axis, axis=1).any(axis=1)


def _excess_electrons(system: System) -> float:
    return system.electrons - valences(system).sum()


class Correction(ABC):
    name: str
    boundary = "periodic"
    ramp: tuple[int, float, float] | None = None  # a sawtooth's axis, and the start and width of its fall

    @abstractmethod
    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> Contribution:
        """For the density's coefficients at m."""


@dataclass(frozen=True)
class Sawtooth(Correction):
    """A uniform field, and one that cancels the slab's own dipole. pw.x samples it on its grid."""

    name = "a sawtooth potential"
    axis: int
    start: float
    width: float
    field: float
    cancels_dipole: bool
    points: int
    gate: float | None = None  # the place of a charged plate, which is part of the dipole

    @property
    def ramp(self) -> tuple[int, float, float]:  # type: ignore[override]
        return self.axis, self.start, self.width

    def _shape(self, fractions: np.ndarray) -> np.ndarray:
        """Of slope 1 in the fractional coordinate, but for its ramp."""
        past = (fractions - self.start) % 1
        return (1 - self.width) * (np.interp(past, [0, self.width, 1], [0.5, -0.5, 0.5]))

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> Contribution:
        height = cell_height(system, self.axis)
        shape = of_planes(height * self._shape(np.arange(self.points) / self.points), m, self.axis)
        of_ions = valences(system) @ self._shape(system.positions[:, self.axis])
        if self.gate is not None:
            of_ions += _excess_electrons(system) * self._shape(np.array(self.gate))
        dipole = float(height * of_ions - overlap(system, shape, density))
        induced = 4 * np.pi * dipole / system.cell.volume * self.cancels_dipole
        return Contribution((self.field - induced) * shape, -(self.field - induced / 2) * dipole)


@dataclass(frozen=True)
class Gate(Correction):
    """A plate across the third axis that holds the slab's opposite charge, and a barrier before it."""

    name = "a gate"
    boundary = "electrode"
    place: float
    points: int
    barrier: tuple[float, float]  # its start and its end, as fractions of the cell
    barrier_height: float
    barrier_edge: float | None  # the width of its slopes, if a dipole correction sets that
    energy: float  # of the plate with the ions and itself, which no density changes

    def _shape(self, fractions: np.ndarray) -> np.ndarray:
        """The plate's potential in a uniform background, with zero mean."""
        apart = np.abs((fractions - self.place + 0.5) % 1 - 0.5)
        return apart**2 - apart + 1 / 6

    def _barrier_shape(self, fractions: np.ndarray) -> np.ndarray:
        start, end = self.barrier
        if self.barrier_edge is None:  # pw.x then takes the gate to lie in its middle
            rise = 20 * (0.5 - np.abs(fractions - self.place) / (end - start))
        else:
            is_rising = fractions <= start + self.barrier_edge
            rise = np.where(is_rising, fractions - start, end - fractions) / self.barrier_edge
        return np.minimum(rise, 1) * ((start <= fractions) & (fractions <= end))

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> Contribution:
        charge, planes = _excess_electrons(system), np.arange(self.points) / self.points
        size = -2 * np.pi * charge * cell_height(system, 2) ** 2 / system.cell.volume
        values = size * self._shape(planes)
        if self.barrier_height:
            values += self.barrier_height * self._barrier_shape(planes)
        potential = of_planes(values, m, 2)
        return Contribution(potential, overlap(system, potential, density) + self.energy)


def _outside_smeared_charge(own: Pseudopotential, q: np.ndarray) -> np.ndarray:
    """∫ Z erfc(r) / r d³r, which is π Z."""
    from scipy.special import erfc

    return 4 * np.pi * own.valence * own.transform(own.r * erfc(own.r), 0, q)


class Screening(Correction):
    """A change of the Coulomb interaction, which acts on the electrons and the ions alike."""

    smears_ions = True  # as the charges whose potential is erf(r) / r

    @abstractmethod
    def _potentials(self, system: System, m: np.ndarray, charges: np.ndarray) -> np.ndarray:
        """What it adds to the periodic potential of each of the charges (n, G)."""

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> Contribution:
        ions = system.atomic_sum(lambda own, q: own.valence * np.exp(-self.smears_ions * q**2 / 4), m)
        of_electrons, of_ions = self._potentials(system, m, np.array([density, ions]))
        # A periodic cell counts the mean potential of point charges less smeared ones, and these do not.
        # For the electrons it comes from the pseudopotentials' radial grids.
        origin, charge = ~m.any(axis=1), valences(system).sum()
        between_ions = overlap(system, of_ions, ions) / 2
        if self.smears_ions:
            between_ions += np.pi * charge**2 / system.cell.volume
            of_ions[origin] += system.atomic_sum(_outside_smeared_charge, m[origin])
        hartree = overlap(system, of_electrons, density) / 2
        energy = hartree - overlap(system, of_ions, density) + between_ions
        return Contribution(of_electrons - of_ions, energy, hartree, between_ions)


class SheetCutoff(Screening):
    name = "a Coulomb interaction that is cut off across the sheet"
    boundary = "sheet"

    def _potentials(self, system: System, m: np.ndarray, charges: np.ndarray) -> np.ndarray:
        g, reach = m @ system.cell.reciprocal, abs(system.lattice[2, 2]) / 2
        squares = np.where(m.any(axis=1), (g**2).sum(axis=1), np.inf)
        decay = np.exp(-np.hypot(g[:, 0], g[:, 1]) * reach)
        return -4 * np.pi / squares * decay * np.cos(g[:, 2] * reach) * charges


@dataclass(frozen=True)
class MoleculeCutoff(Screening):
    name = "a Coulomb interaction that is cut off at the cell's edge"
    boundary = "molecule"
    smears_ions = False
    grid: tuple[int, ...]
    density_cut: float

    def _exponent(self) -> float:
        """The largest, in pw.x's steps, whose Gaussian the cut-off resolves."""
        steps = (tenths / 10 for tenths in range(28, 0, -1))
        return next(
            (
                a
                for a in steps
                if 2 * math.sqrt(a / math.pi) * math.erfc(math.sqrt(self.density_cut / (2 * a))) <= 1e-7
            ),
            0.1,
        )

    def _potentials(self, system: System, m: np.ndarray, charges: np.ndarray) -> np.ndarray:
        from scipy.special import erf

        exponent = self._exponent()
        fractions = np.indices(self.grid).reshape(3, -1).T / self.grid
        fractions -= np.rint(fractions)
        distances = np.full(len(fractions), np.inf)
        for image in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
            distances = np.minimum(distances, np.linalg.norm((fractions + image) @ system.lattice, axis=1))
        distances = np.maximum(distances, 1e-10).reshape(self.grid)
        in_cell = np.fft.fftn(erf(math.sqrt(exponent) * distances) / distances, norm="forward").real
        squares = ((m @ system.cell.reciprocal) ** 2).sum(axis=1)
        periodic = 4 * np.pi * np.exp(-squares / (4 * exponent)) / np.where(squares > 0, squares, 1)
        periodic[squares == 0] = -2 * np.pi / exponent
        kernel = (system.cell.volume * in_cell[tuple(m.T)] - periodic) * np.exp(-squares / (4 * exponent))
        return kernel * charges
