"""One-dimensional cuts through a result: along a line, or as planar averages, with confidence bands."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.profiles import planar_average
from sable_hpc.errors import InputError, choice, finite_array, integer
from sable_hpc.model.vacuum import cell_height
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.vacuum import vacua
from sable_hpc.solvers.results import Result

_STEP = 0.04  # bohr
_MOST_POINTS = 10**5


def _count(length: float, points: int | None) -> int:
    count = int(length / _STEP) + 2 if points is None else integer("points", points, least=2)
    if count > _MOST_POINTS:
        raise InputError(f"a line or an average may have up to {_MOST_POINTS:,} points, and not {count:,}")
    return count


class Cut(ABC):
    label: str
    distance: np.ndarray  # of each point, in bohr

    def __init__(self, result: Result) -> None:
        self.result = result

    @abstractmethod
    def values(self, field: Field) -> np.ndarray: ...

    @abstractmethod
    def widths(self, band: ErrorBand) -> np.ndarray:
        """The half-widths along the cut, of the quantity whose band at every point is given."""


class Line(Cut):
    label = "along the line (bohr)"

    def __init__(self, result: Result, ends: Any, points: int | None = None) -> None:
        super().__init__(result)
        cell = result.basis.system.cell
        fractions = finite_array("line", ends).ravel()
        if len(fractions) != 2 * cell.dimension:
            raise InputError(f"line takes two fractional points of {cell.dimension} coordinate(s) each")
        first, last = fractions.reshape(2, -1) @ cell.vectors
        if not (length := float(np.linalg.norm(last - first))):
            raise InputError("the two ends of the line are the same point")
        self.positions = np.linspace(first, last, _count(length, points))
        self.distance = np.linspace(0, length, len(self.positions))

    def values(self, field: Field) -> np.ndarray:
        return field(self.positions).ravel()

    def widths(self, band: ErrorBand) -> np.ndarray:
        return band(self.positions).ravel()


class Average(Cut):
    """Over the planes that one lattice vector crosses, from the fractional coordinate `start` on."""

    def __init__(self, result: Result, name: str, points: int | None = None, start: float = 0.0) -> None:
        super().__init__(result)
        system = result.basis.system
        self.axis = "abc".index(choice("average", name, tuple("abc"[: system.dimension])))
        self.label = f"planar average along {name}: position (bohr)"
        self.height = cell_height(system, self.axis)
        count = _count(self.height, points)
        self.fractions = start + np.arange(count) / count
        self.distance = self.height * self.fractions

    def values(self, field: Field) -> np.ndarray:
        return planar_average(field, self.axis, self.fractions)

    def widths(self, band: ErrorBand) -> np.ndarray:
        """The mean over each plane. Errors within a plane may cancel, but near the cut-off they need not."""
        values = np.moveaxis(band.sample()[1], self.axis, 0)
        means = values.reshape(len(values), -1).mean(axis=1)
        widths = np.interp(self.fractions, np.arange(len(means)) / len(means), means, period=1)
        if isinstance(self.result, Inversion) and band in self.result.error_bands:
            return np.hypot(widths, self._tail(self.result))
        return widths

    def _tail(self, result: Inversion) -> np.ndarray | float:
        """It opens where the data end."""
        vacuum = next((each for each in vacua(result) if each.axis == self.axis), None)
        if vacuum is None or result.surface is None:
            return 0.0
        depths = vacuum.depth(self.fractions)
        return result.surface.tail_error * np.clip(depths - result.surface.data_end + 1, 0, 2) / 2


def chosen_cut(result: Result, line: Any, average: str | None, points: Any = None) -> Cut | None:
    if line is not None and average is not None:
        raise InputError("give a line or an average, not both")
    if line is not None:
        return Line(result, line, points)
    return None if average is None else Average(result, average, points)
