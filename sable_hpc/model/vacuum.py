"""Where a cell is empty: the widest space between its planes of atoms, along each lattice vector."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.model.system import System

_LEAST_WIDTH = 9.0  # bohr. The layers of graphite are 6.3 apart, and those of a vacuum do not bond.


@dataclass(frozen=True)
class Vacuum:
    """It runs from the atoms at the fractional coordinate `start` to those at `end`, which may exceed 1."""

    axis: int
    start: float
    end: float
    height: float  # of the cell across the planes, in bohr

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    def depth(self, fractions: np.ndarray) -> np.ndarray:
        """How far planes lie from the nearest atoms, in bohr; 0 among the atoms."""
        beyond = (fractions - self.start) % 1
        return self.height * np.maximum(np.minimum(beyond, self.end - self.start - beyond), 0)


def cell_height(system: System, axis: int) -> float:
    return float(2 * np.pi / np.linalg.norm(system.cell.reciprocal[axis]))


def empty_spaces(system: System) -> list[Vacuum]:
    """One for a slab or a sheet, two for a wire, and three for a molecule."""
    found = []
    for axis in range(3 * bool(system.atoms)):
        planes = np.sort(system.positions[:, axis] % 1)
        widths = np.diff(planes, append=planes[0] + 1)
        start = float(planes[widths.argmax()])
        vacuum = Vacuum(axis, start, start + float(widths.max()), cell_height(system, axis))
        if widths.max() * vacuum.height >= _LEAST_WIDTH:
            found.append(vacuum)
    return found
