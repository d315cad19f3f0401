"""A table of scores as a figure: one point for each functional, and our own error as a bar or a shade."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sable_hpc.analysis.scores import MILLIHARTREE, Score, Scores
from sable_hpc.model import units
from sable_hpc.plots.chart import Chart, Curve, Panel


def scores_chart(table: Scores) -> Chart:
    rows = {name: row for name, row in table.items() if row.refused is None}
    ticks = [
        (place, name.upper().replace("R2", "r2") + "*" * row.is_inverted)
        for place, (name, row) in enumerate(rows.items())
    ]
    ends = np.array([-0.5, len(rows) - 0.5])

    def panel(
        label: str,
        unit: float,
        value: Callable[[Score], float | None],
        truth: float | None,
        error: Callable[[Score], float | None],
        is_of_each: bool = False,
    ) -> list[Panel]:
        known = [(place, value(row), error(row) or 0.0) for place, row in enumerate(rows.values())]
        known = [each for each in known if each[1] is not None]
        if not known or truth is None:
            return []
        places, values, errors = np.array(known, dtype=float).T
        own = errors / unit if is_of_each else None
        points = Curve("functional", places, values / unit, marked=True, joined=False, error=own)
        shared = None if is_of_each else np.full(2, errors.max() / unit)
        reference = Curve("inversion", ends, np.full(2, truth / unit), style=-1, error=shared)
        return [Panel("", label, [points, reference], ticks=ticks)]

    energy, gap = table.energy_unit, table.leading_gap
    sizes = panel(
        "rms error of v_xc (mHa)", MILLIHARTREE, lambda row: row.rms, 0.0, lambda _: table.v_xc_error
    )
    largest = max([table.v_xc_error or 0.0, *(row.rms or 0.0 for row in rows.values())]) / MILLIHARTREE
    panels = [
        *(replace(each, y_range=(0, 1.15 * largest)) for each in sizes),
        *panel(
            "Kohn-Sham gap" + " on the mesh" * (gap == "gap") + " (eV)",
            units.ELECTRONVOLT,
            lambda row: getattr(row, gap),
            getattr(table, gap),
            lambda _: getattr(table, f"{gap}_error"),
        ),
        *panel(
            f"density-driven error ({energy})",
            MILLIHARTREE,
            lambda row: row.density_driven,
            0.0,
            lambda row: row.error,
            is_of_each=True,
        ),
        *panel(
            f"functional-driven error ({energy})",
            MILLIHARTREE,
            lambda row: row.functional_driven,
            0.0,
            lambda row: row.error,
            is_of_each=True,
        ),
    ]
    inverted = "One with * has no local potential, so its own density was inverted."
    return Chart(
        "scores",
        "Functionals against the inversion. Shades and bars are its error, which holds in nine cases of ten.",
        panels,
        banner="" if all(row.converged for row in rows.values()) else "NOT CONVERGED",
        footnote=inverted * any(row.is_inverted for row in rows.values()),
    )
