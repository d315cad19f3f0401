"""The parameters of Goedecker, Teter and Hutter in ABINIT's formats 2, 3 and 10, which pw.x's .gth shares."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model.atoms import SYMBOLS
from sable_hpc.model.gth import tabulated
from sable_hpc.model.pseudopotential import Pseudopotential

FORMATS = (2, 3, 10, 12)
# By l: h_12 / h_22, h_13 / h_33 and h_23 / h_33 (Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641).
_OFF_DIAGONAL = (
    (-math.sqrt(3 / 5) / 2, math.sqrt(5 / 21) / 2, -math.sqrt(100 / 63) / 2),
    (-math.sqrt(5 / 7) / 2, math.sqrt(35 / 11) / 6, -14 / math.sqrt(11) / 6),
    (-math.sqrt(7 / 9) / 2, math.sqrt(63 / 143) / 2, -9 / math.sqrt(143)),
    (0.0, 0.0, 0.0),
)
Rows = Iterator[list[float]]
Channel = tuple[float, np.ndarray]


def _used(width: float, matrix: np.ndarray) -> Channel:
    return width, matrix if width > 0 and matrix.any() else matrix[:0, :0]


def _of_format_3(rows: Rows, highest: int) -> list[Channel]:
    channels = []
    for momentum in range(highest + 1):
        width, first, second, third = next(rows)[:4]
        a, b, c = _OFF_DIAGONAL[momentum]
        upper = np.array([[0, a * second, b * third], [0, 0, c * third], [0, 0, 0]])
        channels.append(_used(width, np.diag([first, second, third]) + upper + upper.T))
        if momentum:
            next(rows)  # spin-orbit coupling
    return channels


def _of_format_10(rows: Rows) -> list[Channel]:
    channels = []
    for momentum in range(int(next(rows)[0])):
        width, count, *first = next(rows)
        if not 0 <= count <= 3:
            raise InputError(f"it is damaged: it has {count:g} projectors of l = {momentum}")
        upper = np.zeros((int(count),) * 2)
        for place in range(len(upper)):
            upper[place, place:] = (next(rows) if place else first)[: len(upper) - place]
        channels.append(_used(width, upper + np.triu(upper, 1).T))
        for _ in range(len(upper) * (momentum > 0)):
            next(rows)  # spin-orbit coupling
    return channels


def check_no_row_repeats(rows: list[list[float]]) -> None:
    """These formats have no counts that would show it."""
    for row, following in pairwise(rows):
        if row == following and any(row):
            raise InputError(f"it is damaged: the row that begins with {row[0]:g} stands twice")


def read_gth(rows: Rows, code: int, highest: int, element: str, valence: float) -> Pseudopotential:
    """From the numbers of the lines after the header."""
    radius, *factors = next(rows)
    core = None
    if code == 2:
        s_width, first, second = next(rows)[:3]
        p_width, only = next(rows)[:2]
        channels = [_used(s_width, np.diag([first, second])), _used(p_width, np.diag([only]))]
    elif code == 3:
        channels = _of_format_3(rows, highest)
    else:
        factors = factors[1 : 1 + int(factors[0])]
        channels = _of_format_10(rows)
    if code == 12:
        width, share = next(rows)[:2]
        core = width, share * (SYMBOLS.index(element) - valence)
    if not radius > 0:
        raise InputError("it is damaged: its local radius is not positive")
    return tabulated(element, [valence], radius, factors[:4], channels, core)
