"""What a figure is made of, as data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Curve:
    label: str
    x: Any
    y: Any  # (n,), or (n, lines) for several lines under one label
    style: int | None = None  # by default, its place among the curves; -1 is a grey guide
    marked: bool = False
    joined: bool = True
    error: Any = None  # the half-width of a confidence band around it, in the shape of y
    corners: Sequence[int] = ()  # the places in x between which it is drawn as a smooth curve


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
    x_range: tuple[float, float] | None = None  # that is drawn, if not all
    y_range: tuple[float, float] | None = None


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


def power_of_ten(value: float) -> str:
    exponent = round(float(np.log10(value)))
    exact = np.isclose(value, 10.0**exponent, rtol=1e-9, atol=0)
    return "10" + str(exponent).translate(_SUPERSCRIPT) if exact and abs(exponent) > 1 else f"{value:.3g}"
