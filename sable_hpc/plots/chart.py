"""Figures described as data, so that each is drawn in one style and saved with its numbers."""

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from sable_hpc.io import files
from sable_hpc.io.outputs import Writer
from sable_hpc.plots.figure_files import DPI, KINDS, MARKS, NUMBERS, NUMBERS_HEADER
from sable_hpc.plots.typeset import typeset

# Okabe and Ito's colours, which survive colour-blindness; dashes and markers differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
_SHADES = ("0.9", "#FBEFD5")
_COLUMN = 3.4  # inches, as in a journal of two columns
_WIDEST = 1.5  # times the height of the curves
_ARROWS = 12  # points from one to the next
_ARROW_STEP = 5  # points of a map
_LONGEST_LEGEND = 14
_LETTERS_PER_INCH = 18
_MARKERS = "os^Dv<>P"
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.framealpha": 0.8,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.4,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Curve:
    label: str
    x: Any
    y: Any  # (n,), or (n, lines) for several lines under one label
    style: int | None = None  # by default, its place among the curves; -1 is a grey guide
    marked: bool = False
    joined: bool = True
    error: Any = None  # (n,): the half width of a band around it


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    title: str = ""
    log: str = ""  # "x", "y" or "xy"
    shaded: Sequence[tuple[Any, Any, str]] = ()  # x, where to shade, and what that means
    ticks: Sequence[tuple[float, str]] = ()
    marks: Sequence[tuple[float, str]] = ()  # named places on the x axis, shown above it


@dataclass(frozen=True)
class Map:
    x: np.ndarray  # all three of shape (n_1, n_2)
    y: np.ndarray
    values: np.ndarray
    label: str
    title: str = ""
    hidden: np.ndarray | None = None
    atoms: Sequence[tuple[Any, ...]] = ()  # x, y and the name of each
    circles: Sequence[tuple[Any, ...]] = ()  # x, y and the radius of each PAW sphere's cut
    is_difference: bool = False
    arrows: np.ndarray | None = None  # (2, n_1, n_2), of a vector whose third component is in `values`


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    panels: Sequence[Panel | Map]
    banner: str = ""
    footnote: str = ""  # what the figure cannot show


def power_of_ten(value: float) -> str:
    exponent = round(float(np.log10(value)))
    exact = np.isclose(value, 10.0**exponent, rtol=1e-9, atol=0)
    return "10" + str(exponent).translate(_SUPERSCRIPT) if exact and abs(exponent) > 1 else f"{value:.3g}"


def _logarithmic(axes: Any, name: str) -> None:
    getattr(axes, f"set_{name}scale")("log")
    axis = getattr(axes, f"{name}axis")
    low, high = sorted(axis.get_view_interval())
    # Plain text, since typesetting the labels would take most of the time.
    narrow = high < 100 * low
    axis.set_major_locator(LogLocator(numticks=7, subs=(1.0, 2.0, 5.0) if narrow else (1.0,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}" if narrow else power_of_ten(value)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_minor_locator(NullLocator())


def _fit_to_bands(axes: Any, panel: Panel) -> None:
    """The panel holds each band whole, unless that would flatten the curves: arrows then say so."""
    ends = [np.ravel(curve.y) for curve in panel.curves]
    for curve in (each for each in panel.curves if each.error is not None):
        widths = np.minimum(
            curve.error, _WIDEST * max(np.ptp(np.concatenate(ends[: len(panel.curves)])), np.min(curve.error))
        )
        ends += [curve.y - widths, curve.y + widths]
    low, high = np.min(np.concatenate(ends)), np.max(np.concatenate(ends))
    if (margin := 0.05 * (high - low)) > 0:
        axes.set_ylim(low - margin, high + margin)
    for curve in (each for each in panel.curves if each.error is not None):
        runs_off = (curve.y + curve.error > high + margin) | (curve.y - curve.error < low - margin)
        if runs_off.any():
            look = {
                "marker": "^",
                "markersize": 3,
                "linestyle": "none",
                "color": "0.2",
                "label": "the band is wider than the panel",
            }
            axes.plot(curve.x[runs_off][::_ARROWS], np.full(runs_off.sum(), high)[::_ARROWS], **look)
            return


def _draw_panel(axes: Any, panel: Panel) -> None:
    for place, curve in enumerate(panel.curves):
        style = place if curve.style is None else curve.style
        look: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1.1}
        if style >= 0:
            look = {"color": _COLOURS[style % len(_COLOURS)], "linestyle": _DASHES[style % len(_DASHES)]}
        if curve.marked:
            look |= {"marker": _MARKERS[style % len(_MARKERS)], "markersize": 4, "markerfacecolor": "none"}
        if not curve.joined:
            look |= {"linestyle": "none", "markersize": 9 if np.size(curve.x) < 12 else 4}
        y = np.asarray(curve.y, dtype=float)
        lines = axes.plot(curve.x, np.where(y > 0, y, np.nan) if "y" in panel.log else y, **look)
        lines[0].set_label(typeset(curve.label))
        if curve.error is not None and not curve.joined:
            axes.errorbar(curve.x, y, curve.error, fmt="none", color=look["color"], capsize=3)
        elif curve.error is not None:
            axes.fill_between(
                curve.x, y - curve.error, y + curve.error, color=look["color"], alpha=0.3, linewidth=0
            )
    for (x, where, label), colour in zip(panel.shaded, _SHADES, strict=False):
        if np.any(where):
            look = {"color": colour, "linewidth": 0, "zorder": 0, "label": typeset(label)}
            axes.fill_between(x, 0, 1, where=where, transform=axes.get_xaxis_transform(), **look)
    if any(curve.error is not None and curve.joined for curve in panel.curves):
        _fit_to_bands(axes, panel)
    for name in panel.log:
        if any(np.any(np.asarray(getattr(curve, name), dtype=float) > 0) for curve in panel.curves):
            _logarithmic(axes, name)
    if panel.ticks:
        axes.set_xticks(*zip(*panel.ticks, strict=True))
        axes.grid(axis="x", color="0.85")
    if panel.marks:
        axes.secondary_xaxis("top").set_xticks(
            [at for at, _ in panel.marks], [typeset(name) for _, name in panel.marks]
        )
    if panel.ticks or panel.marks:
        axes.margins(x=0)
    axes.set(xlabel=typeset(panel.x_label), ylabel=typeset(panel.y_label), title=typeset(panel.title))


def _add_legends(figure: Any) -> None:
    """Outside the panels, where they hide nothing: one for all, unless two labels look alike."""
    entries: dict[str, Any] = {}
    looks: dict[str, str] = {}
    clash = False
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            look = f"{handle.get_color()}{handle.get_linestyle()}" if hasattr(handle, "get_color") else ""
            clash |= looks.setdefault(look, label) != label and bool(look)
            entries.setdefault(label, handle)
    if not clash and 0 < len(entries) <= _LONGEST_LEGEND:
        room = int(figure.bbox.width / figure.dpi * _LETTERS_PER_INCH) // (
            max(map(len, map(_letters, entries))) + 7
        )
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=max(1, min(len(entries), room))
        )
        return
    for axes in figure.axes:
        if 0 < len(labels := axes.get_legend_handles_labels()[1]) <= _LONGEST_LEGEND:
            axes.legend(
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                borderaxespad=4.0,  # font sizes, which clears the axis label whatever the panel's height
                ncols=1 + (max(map(len, map(_letters, labels))) < 20),
            )


def _letters(typeset_label: str) -> str:
    return re.sub(r"\\[a-z]+|[${}_^]", "", typeset_label)


def _draw_arrows(axes: Any, picture: Map, hidden: np.ndarray, largest: float) -> None:
    """Their lengths go as the square root, or only the nuclei would have any."""
    assert picture.arrows is not None
    some = (slice(_ARROW_STEP // 2, None, _ARROW_STEP),) * 2
    arrows = picture.arrows * np.sqrt(largest / (np.hypot(*picture.arrows) + 1e-300))
    u, v = (np.ma.masked_array(each, hidden)[some] for each in arrows)
    spacing = _ARROW_STEP * (picture.x[1, 0] - picture.x[0, 0])
    scale = {"scale": (largest or 1.0) / (1.5 * spacing), "scale_units": "xy", "angles": "xy"}
    axes.quiver(picture.x[some], picture.y[some], u, v, pivot="middle", width=0.006, minlength=0, **scale)


def _draw_map(axes: Any, picture: Map) -> None:
    values = np.ma.masked_array(picture.values, False if picture.hidden is None else picture.hidden)
    colours: dict[str, Any] = {"cmap": "viridis"}
    largest = 0.0
    if picture.is_difference:
        axes.set_facecolor("0.75")  # since white means zero
    if picture.is_difference and values.count():
        lengths = 0.0 if picture.arrows is None else np.hypot(*picture.arrows)
        largest = float(np.hypot(values, lengths).max())
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    mesh = axes.pcolormesh(picture.x, picture.y, values, shading="nearest", rasterized=True, **colours)
    axes.figure.colorbar(mesh, ax=axes, label=typeset(picture.label))
    if picture.arrows is not None and values.count():
        _draw_arrows(axes, picture, np.ma.getmaskarray(values), largest)
    for x, y, radius in picture.circles:
        axes.add_artist(Circle((x, y), radius, fill=False, color="white", linestyle="--", linewidth=0.6))
    for x, y, name in picture.atoms:
        circle = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
        axes.text(x, y, typeset(name), ha="center", va="center", fontsize=6.5, bbox=circle)
    axes.set(xlabel="x (bohr)", ylabel="y (bohr)", title=typeset(picture.title), aspect="equal")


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
                for line, values in enumerate(np.atleast_2d(np.asarray(curve.y, dtype=float).T)):
                    pairs = zip(curve.x, values.tolist(), strict=True)
                    writer.writerows([number, panel.y_label, curve.label, line, x, "", y] for x, y in pairs)
                if curve.error is not None:
                    pairs = zip(curve.x, curve.error, strict=True)
                    writer.writerows(
                        [number, panel.y_label, f"error of {curve.label}", 0, x, "", y] for x, y in pairs
                    )
            for places, where, label in panel.shaded:
                if np.any(where):
                    pairs = zip(places, where, strict=True)
                    writer.writerows([number, "shaded", label, 0, x, "", int(flag)] for x, flag in pairs)


class _ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


def draw_into(axes: Any, chart: Chart) -> Any:
    """The chart's first curves, in a user's own axes."""
    _draw_panel(axes, next(panel for panel in chart.panels if isinstance(panel, Panel)))
    axes.legend()
    if chart.banner:
        axes.set_title(chart.banner, color=_COLOURS[1], fontweight="bold")
    return axes.figure


def draw_chart(chart: Chart) -> Figure:
    count = len(chart.panels)
    columns = 3 if count in (3, 5, 6) or count > 8 else min(count, 2)
    rows = -(-count // columns)
    with mpl.rc_context(_STYLE):
        width, height = (_COLUMN, 2.7) if count == 1 else (_COLUMN * columns, 2.7 * rows)
        footnote = textwrap.wrap(chart.footnote, int(19 * width))
        below = 0.12 * len(footnote)
        whole = _ShownFigure(figsize=(width, height + below), layout="constrained")
        figure: Any = whole
        if footnote:  # in a strip of its own, which can be cropped off for a caption
            figure, strip = np.ravel(cast(Any, whole.subfigures(2, height_ratios=(height, below))))
            strip.text(0.01, 0.95, typeset("\n".join(footnote)), fontsize=6.5, color="0.25", va="top")
        for place, panel in enumerate(chart.panels, 1):
            axes = figure.add_subplot(rows, columns, place)
            if isinstance(panel, Map):
                _draw_map(axes, panel)
            else:
                _draw_panel(axes, panel)
        _add_legends(figure)
        if chart.banner:
            figure.suptitle(chart.banner, color=_COLOURS[1], fontweight="bold")
    return whole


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


def save_charts(charts: Sequence[Chart], folder: Path, writer: Writer, pdf: bool = True) -> list[Path]:
    """Write each one's NAME.png, NAME.csv and NAME.pdf, or nothing if a file is in the way. Return the PNGs.

    Embedding its fonts makes a PDF as dear as the rest.
    """
    files.make_folder(folder)
    suffixes = ["pdf", "png"] if pdf else ["png"]  # an unmarked PDF is known by the old PNG beside it
    for chart in charts:
        for suffix in (*suffixes, "csv"):
            writer.check(folder / f"{chart.name}.{suffix}", KINDS[suffix])
    for chart in charts:
        _save(chart, folder, suffixes, writer)
    return [folder / f"{chart.name}.png" for chart in charts]


def save_chart(chart: Chart, folder: Path) -> None:
    save_charts([chart], folder, Writer())
