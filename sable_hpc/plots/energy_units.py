"""A chart with its energies in another unit. Each label names its own, in brackets."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.errors import choice
from sable_hpc.model import units
from sable_hpc.plots.chart import Chart, Map, Panel

_UNIT = re.compile(r"(\(|\bper )(hartree|eV|mHa|meV)\b")
_IN_HARTREE = {"hartree": 1.0, "eV": units.ELECTRONVOLT, "mHa": 1e-3, "meV": 1e-3 * units.ELECTRONVOLT}
_NAMES = {"hartree": ("hartree", "mHa"), "ev": ("eV", "meV")}


def _converted(label: str, unit: str) -> tuple[str, float]:
    """The new label, and the factor of its numbers."""
    if (found := _UNIT.search(label)) is None:
        return label, 1.0
    new = _NAMES[unit][found[2].startswith("m")]
    factor = _IN_HARTREE[found[2]] / _IN_HARTREE[new]
    return _UNIT.sub(rf"\g<1>{new}", label, count=1), factor if found[1] == "(" else 1 / factor


def _times(values: Any, factor: float) -> Any:
    return values if values is None or factor == 1 else factor * np.asarray(values, dtype=float)


def _in_unit(panel: Panel | Map, unit: str) -> Panel | Map:
    if isinstance(panel, Map):
        label, factor = _converted(panel.label, unit)
        return replace(panel, label=label, values=panel.values * factor, arrows=_times(panel.arrows, factor))
    (x_label, across), (y_label, up) = (_converted(each, unit) for each in (panel.x_label, panel.y_label))
    curves = [
        replace(each, x=_times(each.x, across), y=_times(each.y, up), error=_times(each.error, up))
        for each in panel.curves
    ]
    ranges = {"x_range": _times(panel.x_range, across), "y_range": _times(panel.y_range, up)}
    return replace(panel, x_label=x_label, y_label=y_label, curves=curves, **ranges)


def in_unit(chart: Chart, unit: str | None) -> Chart:
    """`unit` is "eV" or "hartree". None leaves each panel its own."""
    if unit is None:
        return chart
    unit = choice("unit", str(unit).lower(), _NAMES)
    return replace(chart, panels=[_in_unit(each, unit) for each in chart.panels])
