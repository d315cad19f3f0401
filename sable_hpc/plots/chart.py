"""Figures described as data, so that each is drawn in one style, and saved with its numbers and caption."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from sable_hpc.io import files
from sable_hpc.io.outputs import Writer
from sable_hpc.plots.drawing import COLOURS, draw_map, draw_panel
from sable_hpc.plots.figure_files import DPI, KINDS, MARKS, NUMBERS, NUMBERS_HEADER, signed
from sable_hpc.plots.parts import Curve, Map, Panel, power_of_ten

__all__ = [
    "Chart",
    "Curve",
    "Map",
    "Panel",
    "draw_chart",
    "draw_into",
    "power_of_ten",
    "save_chart",
    "save_charts",
]

_COLUMN = 3.4  # inches, as in a journal of two columns
_HEIGHTS = 2.5, 2.1  # inches, of a panel alone, and of each of several
_IN_A_COLUMN = 4  # panels, which fill a page; more take both columns
_LONGEST_LEGEND = 14
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "legend.borderpad": 0.1,
    "lines.linewidth": 1.1,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str  # which is written beside the image
    panels: Sequence[Panel | Map]
    banner: str = ""
    footnote: str = ""  # what the figure cannot show, with which the caption ends

    @property
    def text(self) -> str:
        """The whole caption."""
        return " ".join(filter(None, (self.banner and f"{self.banner}.", self.caption, self.footnote)))


def _texts(numbers: np.ndarray) -> list[str]:
    """A map's coordinates repeat, and each is turned into text once."""
    distinct, places = np.unique(numbers.ravel(), return_inverse=True)
    return distinct.astype(str)[places].tolist()


def _write_numbers(chart: Chart, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(NUMBERS_HEADER.split(","))
        for number, panel in enumerate(chart.panels, 1):
            if isinstance(panel, Map):
                points = zip(*(_texts(each) for each in (panel.x, panel.y, panel.values)), strict=True)
                writer.writerows([number, panel.label, "", 0, *point] for point in points)
                continue
            for curve in panel.curves:
                for label, table in ((curve.label, curve.y), (f"error of {curve.label}", curve.error)):
                    lines = () if table is None else np.atleast_2d(np.asarray(table, dtype=float).T)
                    for line, values in enumerate(lines):
                        pairs = zip(curve.x, values.tolist(), strict=True)
                        writer.writerows([number, panel.y_label, label, line, x, "", y] for x, y in pairs)
            for places, where, label in panel.shaded:
                if np.any(where):
                    pairs = zip(places, where, strict=True)
                    writer.writerows([number, "shaded", label, 0, x, "", int(flag)] for x, flag in pairs)


class _ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    caption = ""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


def draw_into(axes: Any, chart: Chart) -> Any:
    """The chart's first curves, in a user's own axes."""
    draw_panel(axes, next(panel for panel in chart.panels if isinstance(panel, Panel)))
    axes.legend()
    if chart.banner:
        axes.set_title(chart.banner, color=COLOURS[1], fontweight="bold")
    return axes.figure


def _fitted_legend(owner: Any, entries: dict[str, Any], inches: float, **place: Any) -> float:
    """In as many columns as that width holds. It returns its height."""
    for columns in range(len(entries), 0, -1):
        # Matplotlib fills the columns first, and a reader takes the rows.
        labels = [label for column in range(columns) for label in list(entries)[column::columns]]
        legend = owner.legend([entries[each] for each in labels], labels, ncols=columns, **place)
        width, height = legend.get_window_extent().size / legend.figure.dpi
        if width <= inches or columns == 1:
            break
        legend.remove()
    return float(height)


def _add_legends(figure: Figure, rows: Sequence[Sequence[Any]]) -> float:
    """Outside the panels, where they hide nothing: one for all, unless two labels look alike.

    It returns the height that they take.
    """
    own = {
        axes: dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True)) for row in rows for axes in row
    }
    entries: dict[str, Any] = {}
    looks: dict[str, str] = {}
    clash = False
    for label, handle in (entry for each in own.values() for entry in each.items()):
        if hasattr(handle, "get_marker"):
            look = f"{handle.get_color()}{handle.get_linestyle()}{handle.get_marker()}"
            clash |= looks.setdefault(look, label) != label
        entries.setdefault(label, handle)
    if not clash and 0 < len(entries) <= _LONGEST_LEGEND:
        return _fitted_legend(figure, entries, 0.96 * figure.get_figwidth(), loc="outside lower center")
    # Font sizes clear the axis's label, whatever the panel's height.
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.4}
    heights = {
        axes: _fitted_legend(axes, each, 0.75 * _COLUMN, **below)
        for axes, each in own.items()
        if 0 < len(each) <= _LONGEST_LEGEND
    }
    return sum(max(heights.get(axes, 0.0) for axes in row) for row in rows)


def draw_chart(chart: Chart) -> Figure:
    """As wide as a journal's column, unless it has too many panels."""
    count = len(chart.panels)
    columns = 1 if count <= _IN_A_COLUMN else 2
    rows = -(-count // columns)
    with mpl.rc_context(_STYLE):
        height = rows * _HEIGHTS[count > 1]
        figure = _ShownFigure(figsize=(_COLUMN * columns, height), layout="constrained")
        figure.caption = chart.text
        every = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for axes, panel, letter in zip(every, chart.panels, ascii_lowercase, strict=False):
            if isinstance(panel, Map):
                draw_map(axes, panel)
            else:
                draw_panel(axes, panel)
            if count > 1:
                corner = {"xy": (0, 1), "xycoords": "axes fraction", "textcoords": "offset points"}
                axes.annotate(f"({letter})", xytext=(-38, 6), fontweight="bold", **cast(Any, corner))
        by_row = [every[start : start + columns] for start in range(0, count, columns)]
        figure.set_figheight(height + _add_legends(figure, by_row))
        if chart.banner:
            figure.suptitle(chart.banner, color=COLOURS[1], fontweight="bold")
    return figure


def _save(chart: Chart, folder: Path, suffixes: list[str], writer: Writer) -> None:
    figure = draw_chart(chart)
    with mpl.rc_context(_STYLE):
        figure.set_dpi(DPI)
        cast(Any, figure.get_layout_engine()).execute(figure)
        figure.set_layout_engine(None)  # or each file would draw the figure twice
        for suffix in suffixes:
            with writer.replacing(folder / f"{chart.name}.{suffix}", KINDS[suffix]) as scratch:
                figure.savefig(scratch, format=suffix, dpi=DPI, metadata=MARKS[suffix])
    with writer.replacing(folder / f"{chart.name}.csv", NUMBERS) as scratch:
        _write_numbers(chart, scratch)
    if chart.text:
        writer.write_text(folder / f"{chart.name}.txt", KINDS["txt"], signed(chart.text))


def save_charts(charts: Sequence[Chart], folder: Path, writer: Writer, pdf: bool = True) -> list[Path]:
    """Write each one's NAME.png, .pdf, .csv and .txt, or nothing if a file is in the way. Return the PNGs.

    Embedding its fonts makes a PDF as dear as the rest.
    """
    files.make_folder(folder)
    suffixes = ["pdf", "png"] if pdf else ["png"]  # an unmarked PDF is known by the old PNG beside it
    for chart in charts:
        for suffix in (*suffixes, "csv", *["txt"] * bool(chart.text)):
            writer.check(folder / f"{chart.name}.{suffix}", KINDS[suffix])
    for chart in charts:
        _save(chart, folder, suffixes, writer)
    return [folder / f"{chart.name}.png" for chart in charts]


def save_chart(chart: Chart, folder: Path) -> None:
    save_charts([chart], folder, Writer())
