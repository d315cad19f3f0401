"""Norm-conserving pseudopotentials in ABINIT's formats. Format 8 is in hartree, on an even radial grid."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.codes import gth_file
from sable_hpc.io.text import numbers_in, parse_number
from sable_hpc.model.atoms import SYMBOLS
from sable_hpc.model.pseudopotential import Pseudopotential

_OTHER_FORMATS = {
    1: "a Troullier-Martins table",
    4: "one of Teter's",
    5: "a Troullier-Martins table",
    6: "an fhi file",
    7: "a PAW data set",
}


def _leading_numbers(line: str) -> list[float]:
    values = [parse_number(word) for word in line.replace(",", " ").split()]
    return [value for value in values[: [*values, None].index(None)] if value is not None]


def _block(lines: Iterator[str], size: int, name: str) -> np.ndarray:
    """The columns after the index."""
    rows = list(islice(lines, size))
    values = numbers_in(" ".join(rows), name)
    if (
        len(rows) < size
        or len(values) % size
        or (values[:: len(values) // size or 1] != np.arange(1, size + 1)).any()
    ):
        raise InputError(f"it is damaged or cut off in its {name}")
    return values.reshape(size, -1).T[1:]


def _read(lines: Iterator[str]) -> Pseudopotential:
    next(lines)
    rows = map(_leading_numbers, lines)
    number, valence = next(rows)[:2]
    header = next(rows)
    code, _, highest, local_degree, size = map(int, header[:5])
    if code in gth_file.FORMATS:
        parameters = [row for row in rows if row]
        gth_file.check_no_row_repeats([header, *parameters])
        return gth_file.read_gth(iter(parameters), code, highest, SYMBOLS[int(number)], valence)
    if code != 8:
        raise InputError(
            f"it is {_OTHER_FORMATS.get(code, 'a file')} in ABINIT's format {code}, which cannot be read: "
            "use a UPF, psp8, HGH or GTH file"
        )
    core_size, counts, extension = next(rows)[1], next(rows), int(next(rows)[0])
    # Spin-orbit coupling has projectors of its own, which a calculation without it leaves out.
    spin_orbit = next(rows)[:highest] if extension >= 2 else []
    projectors, strengths, local = [], [], None
    for degree in range(highest + 1):
        if count := int(counts[degree]):
            strengths += _leading_numbers(next(lines))[1 : 1 + count]
            projectors += [(degree, column) for column in _block(lines, size, "projectors")[1 : 1 + count]]
        elif degree == local_degree:
            next(lines)
            local = _block(lines, size, "local part")
    if local is None:
        next(lines)
        local = _block(lines, size, "local part")
    coupled, couplings, totals = list(projectors), list(strengths), [0.0] * len(projectors)
    for degree, count in enumerate(map(int, spin_orbit), 1):
        if not count:
            continue
        energies = _leading_numbers(next(lines))[1 : 1 + count]
        columns = _block(lines, size, "spin-orbit projectors")[1 : 1 + count]
        for total, l_dot_s in ((degree + 0.5, degree / 2), (degree - 0.5, -(degree + 1) / 2)):
            coupled += [(degree, column) for column in columns]
            couplings += [l_dot_s * each for each in energies]
            totals += [total] * count
    r = local[0]
    core = _block(lines, size, "core density")[1] / (4 * np.pi) if core_size > 0 else None
    density = r**2 * _block(lines, size, "valence density")[1] if extension % 2 else None
    made_of = partial(Pseudopotential.from_tables, SYMBOLS[int(number)], valence, r, np.gradient(r), local[1])
    scalar = made_of(projectors, np.diag(strengths), core, density)
    if not any(totals):
        return scalar
    return replace(
        scalar, relativistic=made_of(coupled, np.diag(couplings), core, density, total_momenta=totals)
    )


def read_psp8(text: str) -> Pseudopotential:
    try:
        return _read(iter(text.split("\n")))
    except InputError:
        raise
    except (LookupError, ValueError, StopIteration, ZeroDivisionError, OverflowError):
        raise InputError("it is damaged, cut off, or neither a UPF nor a psp8 file") from None
