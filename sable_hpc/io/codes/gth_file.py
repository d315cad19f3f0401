"""The parameters of Goedecker, Teter and Hutter in ABINIT's formats 2, 3 and 10, which pw.x's .gth shares."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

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


def _from_diagonal(momentum: int, diagonal: list[float]) -> np.ndarray:
    (first, second, third), (a, b, c) = diagonal, _OFF_DIAGONAL[momentum]
    upper = np.array([[0, a * second, b * third], [0, 0, c * third], [0, 0, 0]])
    return np.diag([first, second, third]) + upper + upper.T


def _of_format_3(rows: Rows, highest: int) -> list[tuple[Channel, Channel]]:
    """For each l, h_ij and the spin-orbit coupling's k_ij."""
    pairs = []
    for momentum in range(highest + 1):
        width, *diagonal = next(rows)[:4]
        h = _from_diagonal(momentum, diagonal)
        k = _from_diagonal(momentum, next(rows)[:3]) if momentum else 0 * h
        pairs.append((_used(width, h), _used(width, k)))
    return pairs


def _from_triangle(rows: Rows, size: int) -> np.ndarray:
    upper = np.zeros((size, size))
    for place in range(size):
        upper[place, place:] = next(rows)[: size - place]
    return upper + np.triu(upper, 1).T


def _of_format_10(rows: Rows) -> list[tuple[Channel, Channel]]:
    pairs = []
    for momentum in range(int(next(rows)[0])):
        width, count, *first = next(rows)
        if not 0 <= count <= 3:
            raise InputError(f"it is damaged: it has {count:g} projectors of l = {momentum}")
        h = _from_triangle(chain([first], rows), int(count))
        k = _from_triangle(rows, int(count)) if momentum else 0 * h
        pairs.append((_used(width, h), _used(width, k)))
    return pairs


def _with_spin_orbit(scalar: Pseudopotential, coupled: Pseudopotential) -> Pseudopotential:
    """The projectors of `coupled` act with L·S, which is l / 2 or -(l + 1) / 2 for the two j."""
    if not len(momenta := coupled.angular_momenta):
        return scalar
    strengths = np.diag(coupled.coupling)
    both = np.concatenate([np.diag(scalar.coupling), strengths * momenta / 2, -strengths * (momenta + 1) / 2])
    relativistic = replace(
        scalar,
        projectors=np.concatenate([scalar.projectors, coupled.projectors, coupled.projectors]),
        angular_momenta=np.concatenate([scalar.angular_momenta, momenta, momenta]),
        total_momenta=np.concatenate([0 * scalar.angular_momenta, momenta + 0.5, momenta - 0.5]),
        coupling=np.diag(both),
    )
    return replace(scalar, relativistic=relativistic)


def check_no_row_repeats(rows: list[list[float]]) -> None:
    """These formats have no counts that would show it."""
    for row, following in pairwise(rows):
        if row == following and any(row):
            raise InputError(f"it is damaged: the row that begins with {row[0]:g} stands twice")


def read_gth(rows: Rows, code: int, highest: int, element: str, valence: float) -> Pseudopotential:
    """From the numbers of the lines after the header."""
    radius, *factors = next(rows)
    core, spin_orbit = None, []
    if code == 2:
        s_width, first, second = next(rows)[:3]
        p_width, only = next(rows)[:2]
        channels = [_used(s_width, np.diag([first, second])), _used(p_width, np.diag([only]))]
    else:
        factors = factors if code == 3 else factors[1 : 1 + int(factors[0])]
        pairs = _of_format_3(rows, highest) if code == 3 else _of_format_10(rows)
        channels, spin_orbit = [h for h, _ in pairs], [k for _, k in pairs]
    if code == 12:
        width, share = next(rows)[:2]
        core = width, share * (SYMBOLS.index(element) - valence)
    if not radius > 0:
        raise InputError("it is damaged: its local radius is not positive")
    made_of = partial(tabulated, element, [valence], radius, factors[:4])
    return _with_spin_orbit(made_of(channels, core), made_of(spin_orbit))
