"""Views along one cut: a line or an average that was asked for, and the planar average across a slab."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.analysis.cuts import Average, Cut
from sable_hpc.basis.field import Field
from sable_hpc.model import units
from sable_hpc.model.vacuum import Vacuum
from sable_hpc.plots.banding import with_band
from sable_hpc.plots.chart import Curve, Map, Panel
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import Result

_SAME_PLANE = 0.5  # bohr
_LETTERS = 40  # that fit across a panel


def _planes_of_atoms(average: Average) -> list[tuple[float, str]]:
    atoms = average.result.basis.system.atoms
    start = average.fractions[0]
    places = sorted(
        (average.height * (start + (atom.position[average.axis] - start) % 1), atom.element) for atom in atoms
    )
    planes: list[tuple[float, list[str]]] = []
    for place, element in places:
        if not planes or place - planes[-1][0] > _SAME_PLANE:
            planes.append((place, []))
        planes[-1][1].append(element)
    marks, free = [], -np.inf
    for place, elements in planes:
        name = "".join(dict.fromkeys(elements))
        half = (len(name) + 0.5) * average.height / _LETTERS / 2
        marks.append((place, name * bool(place - half >= free)))  # a name that would collide is left out
        free = place + half if marks[-1][1] else free
    return marks


class CutView:
    def __init__(self, cut: Cut) -> None:
        self.cut = cut

    def panels(
        self,
        label: str,
        fields: Mapping[str, Field],
        fit: Result | None = None,
        last_bands: Sequence[Any] = (),
        mapped: int = 1,
    ) -> list[Panel | Map]:
        cut = self.cut
        curves = [Curve(name, cut.distance, cut.values(field)) for name, field in fields.items()]
        marks = _planes_of_atoms(cut) if isinstance(cut, Average) else ()
        return [
            with_band(Panel(cut.label, label, curves, marks=marks), fit, cut.values, last_bands, cut.widths)
        ]


class SlabView(CutView):
    """The planar average with the slab in its middle, and then the view along its bonds."""

    def __init__(self, result: Result, vacuum: Vacuum) -> None:
        super().__init__(
            Average(result, "abc"[vacuum.axis], start=vacuum.middle - np.floor(vacuum.middle + 0.5))
        )
        self._crystal = CrystalView(result.basis.system)

    def panels(
        self,
        label: str,
        fields: Mapping[str, Field],
        fit: Result | None = None,
        last_bands: Sequence[Any] = (),
        mapped: int = 1,
    ) -> list[Panel | Map]:
        across = super().panels(label, fields, fit, last_bands)
        return [*across, *self._crystal.panels(label, fields, fit, last_bands, mapped)]

    def density_panel(self, result: Result) -> Panel:
        x = self.cut.distance
        curves = [Curve("ρ", x, np.maximum(self.cut.values(result.density), 1e-10), style=6)]
        if isinstance(result, Inversion):
            curves.append(Curve("density floor", x, np.full(len(x), result.density_floor), style=3))
        assert isinstance(self.cut, Average)
        return Panel(self.cut.label, "density (bohr⁻³)", curves, log="y", marks=_planes_of_atoms(self.cut))

    def work_function_panel(self, result: Inversion, potentials: Mapping[str, Field]) -> Panel:
        """v_s in eV, from the level that the work function is measured from."""
        (panel,) = super().panels("potential (eV)", potentials, result)
        assert isinstance(panel, Panel)
        ev = units.ELECTRONVOLT
        curves = [
            replace(
                each,
                y=(each.y - result.highest_level) / ev,
                error=None if each.error is None else each.error / ev,
            )
            for each in panel.curves
        ]
        x = self.cut.distance
        if result.surface is not None and (top := result.surface.highest_level) is not None:
            curves.append(Curve("v_ext + v_H", x, self.cut.values(result.v_ext + result.v_h - top) / ev))
        # The upper side is on the right.
        sides = np.where(x > x.mean(), result.work_functions[0], result.work_functions[-1]) / ev
        curves.append(Curve("vacuum level", x, sides, style=-1))
        return replace(panel, curves=curves)
