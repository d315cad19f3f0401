"""What an observable is given. Each is a function from this to fields of the result, or raises `Withheld`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sable_hpc.dual.solution import Solution
from sable_hpc.model.premises import Withheld
from sable_hpc.observables.band_edges import FundamentalGap
from sable_hpc.observables.levels import Level, level_derivative
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import fermi_surface_weights
from sable_hpc.records.vacuum import vacua
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback

_VACUA_OF = {"molecule": 3, "sheet": 1, "esm": 1}


class HalfWidths(Protocol):
    """All that an observable knows of the errors."""

    uniform: float  # an error of the potential whose shape is not known
    of_non_interacting: float

    def of_linear(self, derivative: Array) -> float: ...

    def of_kinked(self, moves: Callable[[Array], np.ndarray]) -> np.ndarray: ...


@dataclass
class Context:
    """Collective. `result` has the observables that came before."""

    solution: Solution
    result: Inversion
    reference: Reference
    errors: HalfWidths
    callback: Callback | None = None
    gap: FundamentalGap | None = None  # the search for the band edges, once it has been made

    def apart(self, upper: Level, lower: Level) -> tuple[float, float]:
        """The difference of two levels, and its half-width."""
        of_potential = self.errors.of_linear(upper.derivative - lower.derivative)
        return upper.value - lower.value, math.hypot(of_potential, upper.error, lower.error)

    def require_its_vacuum(self) -> None:
        if len(vacua(self.result)) < _VACUA_OF.get(self.reference.boundary, 0):
            raise Withheld(
                "the calculation is of an isolated system, but its vacuum is too thin to isolate it"
            )

    def _fermi_level(self) -> Level:
        """It moves as the levels at the Fermi surface do, of the spin that has most of that."""
        result, count = self.result, len(self.result.basis.k_fractional)
        spin = int(fermi_surface_weights(result).argmax())
        value = result.fermi_level if result.temperature else result.homo
        distances = (
            (result.bands[spin * count : (spin + 1) * count] - value) / max(result.temperature, 1e-4)
        ) ** 2
        weights = np.exp(distances.min() - distances)
        near = np.flatnonzero(weights.max(axis=0) > 1e-3)
        bands = slice(int(near[0]), int(near[-1]) + 1)
        orbitals = self.solution.state.orbitals.bands(bands)
        return Level(value, level_derivative(result, orbitals, weights[:, bands], spin), spin)

    def highest_levels(self) -> list[Level]:
        """A Fermi level, if the mesh has one; or else the top of the valence bands, by spin unless tied."""
        if (gap := self.gap) is None or self.result.has_fermi_level:
            return [self._fermi_level()]
        if gap.value >= 0:
            return gap.tops()
        # The mesh has missed an overlap, within which the Fermi level lies.
        bottom, top = gap.levels()
        return [replace(top, value=(top.value + bottom.value) / 2, error=top.error - gap.value / 2)]
