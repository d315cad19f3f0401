"""Gaussian cube, XSF and CHGCAR files, read with the line of any fault.

          lengths                              order          end point   values
cube      bohr; ångström if the counts are < 0  last axis      no          per bohr³
XSF       ångström                             first axis     repeated    not specified
CHGCAR    ångström, times the scale            first axis     no          density × volume
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.text import check_last_number, finite_number, parse_number
from sable_hpc.model import units
from sable_hpc.model.atoms import SYMBOLS, chemical_symbol


@dataclass(frozen=True)
class Volume:
    values: np.ndarray
    steps: np.ndarray  # (axes, 3), in bohr
    origin: np.ndarray  # (3,)
    endpoint: bool | None
    atoms: list[tuple[str, np.ndarray]]  # symbols and Cartesian positions
    remarks: list[str]  # its titles and comments
    in_angstrom: bool = False
    second: np.ndarray | None = None  # the magnetisation
    notes: tuple[str, ...] = ()

    def squeezed(self) -> "Volume":
        """In two dimensions if the grid is one plane, which must be a plane of constant z."""
        if self.values.ndim == 3 and self.values.shape[2] > 1 + bool(self.endpoint):
            return self
        if np.abs(self.steps[:2, 2]).max() > 1e-8:
            raise InputError("a grid in two dimensions must lie in a plane of constant z")
        values = self.values if self.values.ndim == 2 else self.values[:, :, 0]
        second = None if self.second is None else self.second[:, :, 0]
        return replace(self, values=values, steps=self.steps[:2, :2], origin=self.origin[:2], second=second)


class _Lines:
    def __init__(self, text: str, position: int = 0) -> None:
        self.lines, self.position = text.split("\n"), position

    def words(self) -> list[str]:
        """Of the next line that has any."""
        while self.position < len(self.lines):
            self.position += 1
            if words := self.lines[self.position - 1].partition("#")[0].split():
                return words
        raise InputError(f"line {len(self.lines)}: the file is cut off")

    def row(self, count: int) -> np.ndarray:
        words = self.words()
        if len(words) < count:
            raise InputError(f"line {self.position}: expected {count} numbers, found {len(words)}")
        return np.array([finite_number(word, self.position) for word in words[:count]])

    def numbers_ahead(self) -> int:
        """How many stand before the next line of text. They are not read."""
        rows = (line.partition("#")[0].split() for line in self.lines[self.position :])
        return sum(map(len, takewhile(lambda words: not words or parse_number(words[0]) is not None, rows)))

    def counts(self, numbers: np.ndarray) -> tuple[int, ...]:
        if (numbers % 1).any() or numbers.min() < 1 or numbers.max() > 1e6:
            raise InputError(f"line {self.position}: {numbers.tolist()} cannot be numbers of grid points")
        return tuple(int(n) for n in numbers)

    def block(self, count: int, padded: bool = False) -> np.ndarray:
        """The next `count` numbers, however they lie on lines. If `padded`, zeros may fill the last."""
        values: list[float] = []
        recent: list[str] = []
        while len(values) < count:
            try:
                words = self.words()
            except InputError as error:
                raise InputError(f"{error}: it has {len(values)} of {count} values") from None
            try:
                numbers = [float(word) for word in words]
                if not all(abs(number) < 1e100 for number in numbers):
                    raise ValueError
            except ValueError:
                numbers = [finite_number(word, self.position) for word in words]
            values += numbers
            recent = recent[-8:] + words
        if len(values) > count and (not padded or any(values[count:])):
            raise InputError(f"line {self.position}: there are more than the {count} values announced")
        if self.position == len(self.lines):
            check_last_number(recent, self.position)
        return np.array(values[:count])


def _symbol(word: str) -> str:
    """From an atomic number or a label; "X" for a dummy."""
    number = parse_number(word)
    return (
        chemical_symbol(word)
        if number is None
        else SYMBOLS[int(number)]
        if 0 < number < len(SYMBOLS)
        else "X"
    )


def read_cube(text: str, which: int | None) -> Volume:
    lines = _Lines(text, 2)
    head = [finite_number(word, 3) for word in lines.words()]
    if len(head) not in (4, 5) or head[0] % 1:
        raise InputError("line 3: expected the number of atoms and the origin")
    axes = np.array([lines.row(4) for _ in range(3)])
    shape, unit = lines.counts(np.abs(axes[:, 0])), units.ANGSTROM if axes[0, 0] < 0 else 1.0
    listed = [lines.row(5) for _ in range(abs(int(head[0])))]
    atoms = [(_symbol(str(row[0])), unit * row[2:]) for row in listed if row[0] > 0]
    (sets,) = lines.counts(np.array(head[4:] or [1]))
    if head[0] < 0:  # a list of orbitals follows the atoms
        labels = lines.words()
        (sets,) = lines.counts(np.array([finite_number(labels[0], lines.position)]))
        lines.block(max(0, sets + 1 - len(labels)))
    if (sets > 1 and which is None) or not 1 <= (which or 1) <= sets:
        raise InputError(f"it holds {sets} value(s) at each point: choose one by its number, with column")
    values = lines.block(math.prod(shape) * sets).reshape(*shape, sets)[..., (which or 1) - 1]
    if any(line.strip() for line in lines.lines[lines.position :]):
        raise InputError(f"line {lines.position + 1}: there are more than the {values.size} values announced")
    loops = re.findall(r"LOOP:?\s*([XYZ])", lines.lines[1].upper())
    if len(loops) == 3 and loops != ["X", "Y", "Z"]:
        raise InputError("line 2: the loops are not in the standard order X, Y, Z")
    return Volume(
        values, unit * axes[:, 1:], unit * np.array(head[1:4]), None, atoms, lines.lines[:2], unit != 1
    ).squeezed()


def _after(text: str, keyword: str) -> _Lines | None:
    found = re.search(rf"^[ \t]*{keyword}", text, re.MULTILINE)
    return None if found is None else _Lines(text, text.count("\n", 0, found.start()) + 1)


def _xsf_atoms(head: str, cell: np.ndarray, spans: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Those of the cell, repeated over a grid that spans several cells."""
    lines, multiples = _after(head, "PRIMCOORD"), spans @ np.linalg.pinv(cell)
    if lines is None or spans.shape != (3, 3) or np.abs(multiples - np.rint(multiples)).max() > 1e-4:
        return []
    listed = [lines.words() for _ in range(lines.counts(lines.row(1))[0])]
    following = next(filter(None, (line.split() for line in lines.lines[lines.position :])), [""])
    if len(following) > 3 and parse_number(following[1]) is not None:
        raise InputError(f"line {lines.position + 1}: there are more than the {len(listed)} atoms announced")
    if min(map(len, listed)) < 4:
        raise InputError(f"line {lines.position}: there are fewer than the {len(listed)} atoms announced")
    if not 0.5 < abs(np.linalg.det(multiples)) < 65:
        return []
    shifts = np.indices((round(abs(np.linalg.det(multiples))),) * 3).reshape(3, -1).T
    fractions = np.round(shifts @ np.linalg.inv(np.rint(multiples)), 6) % 1
    images = shifts[np.unique(fractions, axis=0, return_index=True)[1]] @ cell
    places = [
        (_symbol(words[0]), np.array([finite_number(word, lines.position) for word in words[1:4]]))
        for words in listed
    ]
    return [
        (symbol, units.ANGSTROM * (position + image))
        for symbol, position in places
        if symbol != "X"
        for image in images
    ]


def read_xsf(text: str, which: int | None) -> Volume:
    starts = list(re.finditer(r"^[ \t]*(?:BEGIN_)?DATAGRID_([23])D", text, re.MULTILINE | re.IGNORECASE))
    if (len(starts) > 1 and which is None) or not 1 <= (which or 1) <= len(starts):
        hint = ": choose one by its number, with column" if starts else ""
        raise InputError(f"it holds {len(starts)} data grid(s){hint}")
    start = starts[(which or 1) - 1]
    lines, axes = _Lines(text, text.count("\n", 0, start.start()) + 1), int(start[1])
    shape = lines.counts(lines.row(axes))
    origin, spans = lines.row(3), np.array([lines.row(3) for _ in range(axes)])
    values = lines.block(math.prod(shape)).reshape(shape, order="F")
    if not lines.words()[0].upper().startswith("END"):
        raise InputError(f"line {lines.position}: there are more than the {values.size} values announced")
    head = text[: starts[0].start()]
    remarks = [
        *re.findall("#.*", head),
        *text[: start.start()].split("\n")[-2:],
        text[start.start() :].partition("\n")[0],
    ]
    counts, closed, atoms, notes = np.array(shape)[:, None], True, [], []
    repeats = all(
        np.abs(values.take(0, i) - values.take(-1, i)).max() <= 1e-5 * np.ptp(values) for i in range(axes)
    )
    if any(
        "PWSCF" in line for line in remarks
    ):  # pp.x's output_format = 3 states the span but leaves out its end
        closed = repeats
    if (rows := _after(head, "PRIMVEC")) is not None:
        if (count := rows.numbers_ahead()) not in (3 * axes, 9):
            raise InputError(f"line {rows.position}: PRIMVEC is followed by {count} numbers, and not 9")
        cell = np.array([rows.row(3) for _ in range(axes)])
        # Against the specification, ASE by default states a span of (n + 1) / n cells for one cell's data.
        if np.allclose(spans, cell * (counts + 1) / counts, rtol=0, atol=1e-5):
            spans, closed = cell, repeats
        atoms = _xsf_atoms(head, cell, spans)
        if np.abs((multiples := spans @ np.linalg.pinv(cell)) - np.rint(multiples)).max() > 1e-4:
            notes.append(
                "the grid covers only part of the file's cell, or no whole number of cells: "
                "it was taken as the cell, without atoms"
            )
    elif _after(head, "PRIMCOORD") is not None and _after(head, "CRYSTAL") is not None:
        raise InputError("it is damaged: it has PRIMCOORD, but no PRIMVEC")
    steps = units.ANGSTROM * spans / np.maximum(counts - closed, 1)
    return Volume(
        values, steps, units.ANGSTROM * origin, closed, atoms, remarks, notes=tuple(notes)
    ).squeezed()


def _vasp_head(lines: _Lines) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """The cell and the atoms, from the line after the title."""
    scale = np.array([finite_number(word, 2) for word in lines.words()[:3]])
    written = np.array([lines.row(3) for _ in range(3)])
    if len(scale) == 2 or np.linalg.det(written) == 0 or not scale.all():
        raise InputError("lines 2 to 5: expected one or three scale factors, and three lattice vectors")
    # A negative scale is the cell's volume.
    cell = (
        written
        * units.ANGSTROM
        * (scale if scale[0] > 0 else (-scale[0] / abs(np.linalg.det(written))) ** (1 / 3))
    )
    words, names = lines.words(), []
    if not words[0].isdigit():
        words, names = lines.words(), words
    counts = [int(finite_number(word, lines.position)) for word in words]
    if (mode := lines.words()[0][0]) in "sS":  # selective dynamics
        mode = lines.words()[0][0]
    positions = [
        lines.row(3) @ (cell if mode in "dD" else cell @ np.linalg.inv(written)) for _ in range(sum(counts))
    ]
    symbols = [
        chemical_symbol(name) for name, count in zip(names, counts, strict=False) for _ in range(count)
    ]
    return cell, list(zip(symbols, positions, strict=False))


def _vasp_images(text: str) -> list[_Lines]:
    """Each at the line after its title. A CHG of a relaxation or of dynamics has several."""
    lines = text.split("\n")
    modes = [
        i
        for i, line in enumerate(lines)
        if line.strip()[:1].isalpha() and line.strip().lower().startswith(("direct", "cart"))
    ]
    modes = [mode for mode in modes if mode > 4] or [0]
    titles = [mode - modes[0] for mode in modes]
    return [
        _Lines("\n".join(lines[:end]), title + 1)
        for title, end in zip(titles, [*titles[1:], None], strict=True)
    ]


def _vasp_grids(lines: _Lines, shape: tuple[int, ...], atoms: int) -> list[np.ndarray]:
    """Between two of them may stand PAW's occupancies, and a number for each atom."""
    announcement = [str(count) for count in shape]
    grids = []
    while True:
        grids.append(lines.block(math.prod(shape), padded=True))
        rest = lines.lines[lines.position :]
        later = next(
            (i for i, line in enumerate(rest) if len(line) < 40 and line.split() == announcement), None
        )
        loose = _Lines("\n".join(rest[:later])).numbers_ahead()
        if loose and (later is None or (atoms and loose % atoms)):
            raise InputError(
                f"line {lines.position + 1}: there are more than the {math.prod(shape)} values announced"
            )
        if later is None:
            return grids
        lines.position += later + 1


def read_chgcar(text: str, is_density: bool, which: int | None) -> Volume:
    """Image `which`, by default the last. Without `is_density` it is a LOCPOT."""
    images, notes = _vasp_images(text), []
    if not 1 <= (which := which or len(images)) <= len(images):
        raise InputError(f"it holds {len(images)} image(s): column chooses one by its number")
    if len(images) > 1:
        notes.append(f"image {which} of {len(images)} was read (key column)")
    lines = images[which - 1]
    cell, atoms = _vasp_head(lines)
    shape = lines.counts(lines.row(3))
    grids = _vasp_grids(lines, shape, len(atoms))
    if len(grids) > 2:
        raise InputError("it holds a non-collinear magnetisation, which cannot be inverted")
    if len(grids) == 2 and not is_density:
        notes.append("the file's second potential, of the other spin, was not used")
    flat = cell if shape[2] > 1 else cell[:2, :2]
    values = [
        grid.reshape(shape, order="F") / (abs(np.linalg.det(flat)) if is_density else 1.0) for grid in grids
    ]
    second = values[1] if len(values) == 2 and is_density else None
    steps = cell / np.array(shape)[:, None]
    return Volume(
        values[0], steps, np.zeros(3), False, atoms, [], second=second, notes=tuple(notes)
    ).squeezed()
