"""pw.x's corrections for a cell with a vacuum, as fixed potentials at the calculation's own density.

The dipole correction is Bengtsson's (Phys. Rev. B 59, 12301), the cut-off for sheets that of Sohier, Calandra
and Mauri (Phys. Rev. B 96, 075448), and that for molecules Martyna and Tuckerman's (J. Chem. Phys. 110,
2810).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from sable_hpc.io.codes.espresso_settings import is_on
from sable_hpc.model.system import System, valences
from sable_hpc.model.vacuum import cell_height

_FIELD = "input/electric_field"
_ISOLATED = "input/boundary_conditions/assume_isolated"


class Correction(ABC):
    name: str
    boundary = "periodic"
    ramp: tuple[int, float, float] | None = None  # a sawtooth's axis, and the start and width of its fall

    @abstractmethod
    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, float]:
        """Its potential's coefficients at m, for the density's; and its energy, with the ions' part."""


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

    @property
    def ramp(self) -> tuple[int, float, float]:  # type: ignore[override]
        return self.axis, self.start, self.width

    def _shape(self, fractions: np.ndarray) -> np.ndarray:
        """Of slope 1 in the fractional coordinate, but for its ramp."""
        past = (fractions - self.start) % 1
        return (1 - self.width) * (np.interp(past, [0, self.width, 1], [0.5, -0.5, 0.5]))

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, float]:
        height, volume = cell_height(system, self.axis), system.cell.volume
        series = np.fft.fft(height * self._shape(np.arange(self.points) / self.points), norm="forward")
        shape = series[m[:, self.axis] % self.points] * ~np.delete(m, self.axis, axis=1).any(axis=1)
        of_ions = height * valences(system) @ self._shape(system.positions[:, self.axis])
        dipole = float(of_ions - volume * np.vdot(shape, density).real)
        induced = 4 * np.pi * dipole / volume * self.cancels_dipole
        return (self.field - induced) * shape, -(self.field - induced / 2) * dipole


class _Screening(Correction):
    """A change of the Coulomb kernel, which acts on the electrons and the ions alike."""

    @abstractmethod
    def _kernel(self, system: System, m: np.ndarray, g: np.ndarray) -> np.ndarray: ...

    def _ion_shape(self, q: np.ndarray) -> np.ndarray:
        return np.ones_like(q)

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, float]:
        charge = density - system.atomic_sum(lambda own, q: own.valence * self._ion_shape(q), m)
        potential = self._kernel(system, m, m @ system.cell.reciprocal) * charge
        return potential, system.cell.volume * float(np.vdot(potential, charge).real) / 2


class SheetCutoff(_Screening):
    name = "a Coulomb interaction that is cut off across the sheet"
    boundary = "sheet"

    def _ion_shape(self, q: np.ndarray) -> np.ndarray:
        return np.exp(-(q**2) / 4)

    def _kernel(self, system: System, m: np.ndarray, g: np.ndarray) -> np.ndarray:
        reach = abs(system.lattice[2, 2]) / 2
        squares = np.where(m.any(axis=1), (g**2).sum(axis=1), np.inf)
        return -4 * np.pi / squares * np.exp(-np.hypot(g[:, 0], g[:, 1]) * reach) * np.cos(g[:, 2] * reach)


@dataclass(frozen=True)
class MoleculeCutoff(_Screening):
    name = "a Coulomb interaction that is cut off at the cell's edge"
    boundary = "molecule"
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

    def _kernel(self, system: System, m: np.ndarray, g: np.ndarray) -> np.ndarray:
        from scipy.special import erf

        exponent = self._exponent()
        fractions = np.indices(self.grid).reshape(3, -1).T / self.grid
        fractions -= np.rint(fractions)
        distances = np.full(len(fractions), np.inf)
        for image in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
            distances = np.minimum(distances, np.linalg.norm((fractions + image) @ system.lattice, axis=1))
        distances = np.maximum(distances, 1e-10).reshape(self.grid)
        in_cell = np.fft.fftn(erf(math.sqrt(exponent) * distances) / distances, norm="forward").real
        squares = (g**2).sum(axis=1)
        periodic = 4 * np.pi * np.exp(-squares / (4 * exponent)) / np.where(squares > 0, squares, 1)
        periodic[squares == 0] = -2 * np.pi / exponent
        return (system.cell.volume * in_cell[tuple(m.T)] - periodic) * np.exp(-squares / (4 * exponent))


def corrections_of(root: Element) -> dict[str, Correction]:
    """By the element of the XML that each reproduces."""
    sizes = root.find("output/basis_set/fft_grid")
    if sizes is None:
        return {}
    grid = tuple(int(sizes.attrib[f"nr{axis}"]) for axis in "123")
    found: dict[str, Correction] = {}
    is_sawtooth = root.findtext(f"{_FIELD}/electric_potential", "").strip() == "sawtooth_potential"
    if is_sawtooth and not is_on(root, f"{_FIELD}/gate_settings/use_gate"):
        axis = int(root.findtext(f"{_FIELD}/electric_field_direction", "3")) - 1
        found[_FIELD] = Sawtooth(
            axis=range(3)[axis],
            start=float(root.findtext(f"{_FIELD}/potential_max_position", "0.5")),
            width=float(root.findtext(f"{_FIELD}/potential_decrease_width", "0.1")),
            field=float(root.findtext(f"{_FIELD}/electric_field_amplitude", "0")),
            cancels_dipole=is_on(root, f"{_FIELD}/dipole_correction"),
            points=grid[axis],
        )
    isolated = root.findtext(_ISOLATED, "").strip().lower()
    if isolated == "2d":
        found["input/boundary_conditions"] = SheetCutoff()
    elif isolated in ("martyna-tuckerman", "m-t", "mt"):
        found["input/boundary_conditions"] = MoleculeCutoff(
            grid, float(root.findtext("output/basis_set/ecutrho", "0"))
        )
    return found
