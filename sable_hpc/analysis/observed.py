"""The observables of a converged inversion, each with its error; or with the reason why it has none."""

import math
from dataclasses import replace
from typing import Any

from sable_hpc.analysis.guides import functional_potential
from sable_hpc.analysis.own_functional import own_potential
from sable_hpc.analysis.results import Inversion
from sable_hpc.model.premises import Withheld
from sable_hpc.observables.gap import FundamentalGap, dispersive_axes, filled_bands
from sable_hpc.observables.levels import ErrorOf, Level
from sable_hpc.observables.metal import band_bottom, fermi_level, fermi_surface_weights
from sable_hpc.observables.vacuum_level import vacua
from sable_hpc.observables.work_function import Gauge, work_functions
from sable_hpc.references.source import Reference
from sable_hpc.solvers.inversion.result import Solution
from sable_hpc.solvers.progress import Callback

_SAME_SIDES = 2e-4  # hartree
_NO_FERMI_SURFACE = 1e-3  # of its weight
_VACUA_OF = {"molecule": 3, "sheet": 1, "esm": 1}


class Observer:
    """Collective. It leaves out what `result` already withholds."""

    def __init__(
        self,
        solution: Solution,
        result: Inversion,
        reference: Reference,
        error_of: ErrorOf,
        callback: Callback | None,
    ) -> None:
        self.solution = solution
        self.result = result
        self.reference = reference
        self.error_of = error_of
        self.callback = callback
        self._axes = dispersive_axes(result)
        self._gap: FundamentalGap | None = None

    def _apart(self, upper: Level, lower: Level) -> tuple[float, float]:
        of_potential = self.error_of(upper.derivative - lower.derivative)
        return upper.value - lower.value, math.hypot(of_potential, upper.error, lower.error)

    def _require_its_vacuum(self) -> None:
        if len(vacua(self.result)) < _VACUA_OF.get(self.reference.boundary, 0):
            raise Withheld(
                "the calculation is of an isolated system, but its vacuum is too thin to isolate it"
            )

    def _fundamental_gap(self) -> dict[str, Any]:
        result = self.result
        self._require_its_vacuum()
        if (counts := filled_bands(result.basis)) is None:
            raise Withheld("the electrons fill no whole number of bands")
        gap = FundamentalGap(result, counts, self._axes, result.spins_are_tied, self.callback)
        if not gap.converged:
            raise Withheld("the levels between the points of the mesh did not converge")
        self._gap = gap
        # The mesh's error knows of other levels that may take over an edge, and of the calculation's own.
        error = max(self._apart(*gap.levels())[1], result.gap_error or 0.0)
        inverted = gap.inverted_levels()
        inversion = () if inverted is None else self._apart(*inverted)
        return {
            "fundamental_gap": gap.value,
            "fundamental_gap_error": error,
            "band_edges": gap.edges(*inversion),
        }

    @property
    def _is_metal(self) -> bool:
        return self._gap is None or self._gap.value <= 0

    def _occupied_width(self) -> dict[str, Any]:
        if not self._is_metal or not self._axes:
            return {}
        reference, weights = self.reference, fermi_surface_weights(self.result)
        is_open = len(self.result.v_s_components) == 2 and not (reference.state or reference.true_levels)
        if is_open and weights.min() < _NO_FERMI_SURFACE:
            raise Withheld(
                "one spin has no Fermi surface, so the density does not fix its levels beside the other's"
            )
        self._require_its_vacuum()
        bottom = band_bottom(self.result, self._axes, self.callback)
        width, error = self._apart(self._highest()[0], bottom)
        return {"occupied_width": width, "occupied_width_error": error}

    def _highest(self) -> list[Level]:
        """A Fermi level, if the mesh has one; or else the top of the valence bands."""
        result, gap = self.result, self._gap
        if gap is None or result.has_fermi_level:
            return [fermi_level(self.solution, result, int(fermi_surface_weights(result).argmax()))]
        if gap.value >= 0:
            return gap.tops()
        # The mesh has missed an overlap, within which the Fermi level lies.
        bottom, top = gap.levels()
        return [replace(top, value=(top.value + bottom.value) / 2, error=top.error - gap.value / 2)]

    def _gauge(self) -> Gauge:
        result, basis = self.result, self.result.basis
        assert result.surface is not None
        if (own := own_potential(self.reference)) is not None:
            return Gauge(own)
        if result.guide in (None, "fermi-amaldi"):
            raise Withheld(
                "nothing fixes the constant of v_xc: that takes a semilocal calculation, or a functional "
                "as the guide"
            )
        guide = functional_potential(basis, str(result.guide), result.reference_components)
        return Gauge(guide, result.surface.tail_error)

    def _work_function(self) -> dict[str, Any]:
        result = self.result
        self._require_its_vacuum()
        if result.surface is None:
            return {}
        highest = self._highest()
        upper, lower, top, error = work_functions(
            result, vacua(result), highest, self._gauge(), self.error_of
        )
        mean = (upper + lower) / 2
        if abs(upper - lower) < _SAME_SIDES and self.reference.ramp is None:
            upper = lower = mean
        surface = replace(
            result.surface, upper_work_function=upper, lower_work_function=lower, highest_level=top
        )
        return {"work_function": mean, "work_function_error": error, "surface": surface}

    def observed(self) -> Inversion:
        found: dict[str, Any] = {}
        withheld = dict(self.result.withheld)
        for name, observable in (
            ("fundamental_gap", self._fundamental_gap),
            ("occupied_width", self._occupied_width),
            ("work_function", self._work_function),
        ):
            if name not in withheld and not (name == "occupied_width" and "gap" in withheld):
                try:
                    found |= observable()
                except Withheld as reason:
                    withheld[name] = str(reason)
        return replace(self.result, **found, withheld=withheld)
