"""One panel or map, drawn into Matplotlib's axes."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from sable_hpc.plots.parts import Curve, Map, Panel, power_of_ten
from sable_hpc.plots.typeset import typeset

# Okabe and Ito's colours, which survive colour-blindness; dashes and markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
_SHADES = ("0.9", "#FBEFD5")
_MARKERS = "os^Dv<>P"
_ARROW_STEP = 6  # points of a map
_USUAL = 0.6  # the share of a confidence band's points that a panel holds whole
_WELL = 0.02  # the share of a map that may lie below its scale
_SMOOTH = 4  # points that are drawn for each step of a smooth curve
_UPRIGHT, _ACROSS = 30, 48  # letters that fit beside a panel, and above it


def _wrapped(text: str, letters: int) -> str:
    """In the fewest lines, which are about equally long. A unit stays whole."""
    name, bracket, unit = text.rpartition(" (")
    kept = name + bracket + unit.replace(" ", "\xa0") if bracket else text
    fitting = (
        textwrap.wrap(kept, width, break_long_words=False, break_on_hyphens=False)
        for width in range(letters, 1, -1)
    )
    lines = min(fitting, key=lambda each: (len(each), max(map(len, each), default=0)))
    return typeset("\n".join(lines))


def _tick(value: float) -> str:
    digits, mark, exponent = f"{value:g}".partition("e")
    return f"{digits}×{power_of_ten(10.0 ** int(exponent))}".removeprefix("1×") if mark else digits


def _logarithmic(axes: Any, name: str) -> None:
    getattr(axes, f"set_{name}scale")("log")
    axis = getattr(axes, f"{name}axis")
    low, high = sorted(axis.get_view_interval())
    # Plain text, since typesetting the labels would take most of the time.
    narrow = high < 100 * low
    axis.set_major_locator(LogLocator(numticks=7, subs=(1.0, 2.0, 5.0) if narrow else (1.0,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value) if narrow else power_of_ten(value)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_minor_locator(NullLocator())


def _fit_to_curves(axes: Any, panel: Panel) -> None:
    """With their confidence bands as wide as they usually are. At a nucleus or in a vacuum they run off."""
    ends = []
    for curve in panel.curves:
        y, widths = np.asarray(curve.y, dtype=float), 0.0
        if curve.error is not None:
            masks = [where for _, where, _ in panel.shaded if np.shape(where) == y.shape]
            of_data = np.asarray(curve.error)[~np.any([np.zeros(y.shape), *masks], axis=0)]
            widths = np.minimum(curve.error, np.quantile(of_data if of_data.size else curve.error, _USUAL))
        ends += [np.ravel(y - widths), np.ravel(y + widths)]
    low, high = np.nanmin(np.concatenate(ends)), np.nanmax(np.concatenate(ends))
    if (margin := 0.08 * (high - low)) > 0:
        axes.set_ylim(low - margin, high + margin)


def _smoothed(curve: Curve, values: np.ndarray) -> np.ndarray:
    """Between its corners, by cubics that never overshoot. Where x stands still the curve is broken."""
    from scipy.interpolate import pchip_interpolate

    pieces = []
    for first, last in itertools.pairwise(curve.corners):
        steps = np.linspace(first, last, _SMOOTH * (last - first) + 1)
        piece = pchip_interpolate(np.arange(first, last + 1), values[first : last + 1], steps)
        pieces.append(piece * (np.nan if curve.x[first] == curve.x[last] else 1))
    return np.concatenate(pieces) if pieces else values


def _draw_curve(axes: Any, curve: Curve, style: int, is_logarithmic: bool) -> None:
    look: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 0.9}
    if style >= 0:
        look = {"color": COLOURS[style % len(COLOURS)], "linestyle": _DASHES[style % len(_DASHES)]}
    if curve.marked:
        look |= {"marker": _MARKERS[style % len(_MARKERS)], "markersize": 4, "markerfacecolor": "none"}
    if not curve.joined:
        look |= {"linestyle": "none", "markersize": 6 if np.size(curve.x) < 12 else 4, "clip_on": False}
    x, y = (_smoothed(curve, np.asarray(each, dtype=float)) for each in (curve.x, curve.y))
    axes.plot(x, np.where(y > 0, y, np.nan) if is_logarithmic else y, **look)[0].set_label(
        typeset(curve.label)
    )
    if curve.error is None:
        return
    errors = _smoothed(curve, np.broadcast_to(curve.error, np.shape(curve.y)))
    if not curve.joined:
        axes.errorbar(x, y, errors, fmt="none", color=look["color"], capsize=3)
        return
    for low, high in zip(np.atleast_2d((y - errors).T), np.atleast_2d((y + errors).T), strict=True):
        axes.fill_between(x, low, high, color=look["color"], alpha=0.3, linewidth=0)


def draw_panel(axes: Any, panel: Panel) -> None:
    for place, curve in enumerate(panel.curves):
        _draw_curve(axes, curve, place if curve.style is None else curve.style, "y" in panel.log)
    for (x, where, label), colour in zip(panel.shaded, _SHADES, strict=False):
        if np.any(where):
            look = {"color": colour, "linewidth": 0, "zorder": 0, "label": typeset(label)}
            axes.fill_between(x, 0, 1, where=where, transform=axes.get_xaxis_transform(), **look)
    if not panel.log and any(each.error is not None and each.joined for each in panel.curves):
        _fit_to_curves(axes, panel)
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
    if "x" not in panel.log and not any(each.marked and each.joined for each in panel.curves):
        axes.margins(x=0)
    axes.set_xlim(panel.x_range, auto=None)
    axes.set_ylim(panel.y_range, auto=None)
    axes.set(xlabel=_wrapped(panel.x_label, _ACROSS), ylabel=_wrapped(panel.y_label, _UPRIGHT))
    axes.set_title(_wrapped(panel.title, _ACROSS))


def _draw_arrows(axes: Any, picture: Map, hidden: np.ndarray, largest: float) -> None:
    """Their lengths go as the square root, or only the nuclei would have any."""
    assert picture.arrows is not None
    some = (slice(_ARROW_STEP // 2, None, _ARROW_STEP),) * 2
    arrows = picture.arrows * np.sqrt(largest / (np.hypot(*picture.arrows) + 1e-300))
    u, v = (np.ma.masked_array(each, hidden)[some] for each in arrows)
    spacing = _ARROW_STEP * (picture.x[1, 0] - picture.x[0, 0])
    scale = {"scale": (largest or 1.0) / (1.5 * spacing), "scale_units": "xy", "angles": "xy"}
    axes.quiver(picture.x[some], picture.y[some], u, v, pivot="middle", width=0.006, minlength=0, **scale)


def draw_map(axes: Any, picture: Map) -> None:
    values = np.ma.masked_array(picture.values, False if picture.hidden is None else picture.hidden)
    colours: dict[str, Any] = {"cmap": "viridis"}
    largest, ends = 0.0, "neither"
    if picture.hidden is not None and picture.hidden.any():
        axes.set_facecolor("0.75")  # since white may mean zero
    if picture.is_difference and values.count():
        lengths = 0.0 if picture.arrows is None else np.hypot(*picture.arrows)
        largest = float(np.hypot(values, lengths).max())
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    elif (
        values.count()
        and 2 * (values.max() - (low := np.quantile(values.compressed(), _WELL))) < values.ptp()
    ):
        colours, ends = colours | {"vmin": low}, "min"  # or one deep well would take all the colours
    mesh = axes.pcolormesh(picture.x, picture.y, values, shading="nearest", rasterized=True, **colours)
    axes.figure.colorbar(
        mesh, cax=axes.inset_axes((1.04, 0, 0.05, 1)), extend=ends, label=_wrapped(picture.label, _UPRIGHT)
    )
    if picture.arrows is not None and values.count():
        _draw_arrows(axes, picture, np.ma.getmaskarray(values), largest)
    for x, y, radius in picture.circles:
        axes.add_artist(Circle((x, y), radius, fill=False, color="white", linestyle="--", linewidth=0.6))
    # A name would hide an atom's d shell, so the legend has those.
    for name, marker in zip(dict.fromkeys(each[2] for each in picture.atoms), itertools.cycle(_MARKERS)):
        x, y = np.transpose([each[:2] for each in picture.atoms if each[2] == name])
        look = {"markersize": 2.6, "markerfacecolor": "white", "markeredgewidth": 0.4, "linestyle": "none"}
        axes.plot(x, y, marker=marker, color="black", label=typeset(name), **look)
    axes.set(xlabel="x (bohr)", ylabel="y (bohr)", title=_wrapped(picture.title, _ACROSS), aspect="equal")
    axes.set_anchor("W")
