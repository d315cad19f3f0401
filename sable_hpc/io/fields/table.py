"""Columns of numbers in a text file, under any titles and comments."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sable_hpc.errors import InputError, suggestion
from sable_hpc.io.text import check_last_number, finite_number, parse_number

_COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!)|%|!|//|@)")
_TRAILING_COMMENT = re.compile(r"\s(#\s|#$|!|//|%).*")
_COMMENT_MARK = re.compile(r"[#%!/@]")
_LONG_NUMBER = re.compile(r"[+-]?[0-9]*[.,][0-9]{5}[0-9eEdD+-]*")
_DELIMITERS = (";", "\t", "|", " ", ",")
_CHUNK = 5000  # rows; one that NumPy cannot read is read word by word, to name its fault


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip("\"'") for word in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    cells = [cell.strip().strip("'") for cell in cells or line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> int:
    return sum(parse_number(cell) is not None for cell in cells)


def bare_name(name: str) -> str:
    """A column's name without its unit or argument, as in "Density (1/bohr)", "x_nm" or "n(x)"."""
    name = re.split(r"[(\[/]", name)[0].strip().lower()
    return re.sub(r"[ _](?:in )?(?:nm|pm|bohr|ang\w*|å|ev|ry|ha|hartree|rydberg|per[ _].*)$", "", name)


@dataclass(frozen=True)
class Table:
    rows: list[str]
    lines: list[int]
    delimiter: str
    width: int
    names: list[str]  # empty if the file has no header
    remarks: list[str]  # the other lines of text
    ends_in_newline: bool

    @classmethod
    def of(cls, array: np.ndarray) -> "Table":
        rows = [" ".join(map(repr, row)) for row in array.tolist()]
        return cls(rows, list(range(1, len(rows) + 1)), " ", array.shape[1], [], [], True)

    def index(self, column: int | str) -> int:
        """Of a column given by its name, or by its number from 1."""
        if isinstance(column, str) and not re.fullmatch("[0-9]{1,9}", column):
            for names in (self.names, [bare_name(name) for name in self.names]):
                found = [i for i, name in enumerate(names) if name.lower() == column.lower()]
                if len(found) > 1:
                    raise InputError(f"several columns are called {column!r}: give the column's number")
                if found:
                    return found[0]
            hint = suggestion(column, self.names) if self.names else "there is no header, so give a number"
            raise InputError(f"no column is called {column!r}: {hint}")
        if not 1 <= int(column) <= self.width:
            raise InputError(f"column must be from 1 to {self.width}, not {column}")
        return int(column) - 1

    def _at_once(self, rows: list[str]) -> np.ndarray | None:
        text, mark = "\n".join(rows).replace("D", "e").replace("d", "e"), self.delimiter
        if mark != "," and "." not in text:
            text = text.replace(",", ".")
        try:
            lines = [line.rstrip(mark + " ") for line in text.split("\n")]
            values = np.loadtxt(
                lines, delimiter=None if mark == " " else mark, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        return values if values.shape == (len(rows), self.width) and (np.abs(values) < 1e100).all() else None

    def _words(self, start: int) -> list[list[str]]:
        rows = [_cells(row, self.delimiter) for row in self.rows[start : start + _CHUNK]]
        for place, cells in enumerate(rows, start):
            if len(cells) != self.width:
                cut = place == len(self.rows) - 1 and len(cells) < self.width
                raise InputError(
                    f"line {self.lines[place]}: {'the file seems cut off' if cut else 'a bad row'}: it has "
                    f"{len(cells)} column(s), and the others {self.width}"
                )
        return rows

    @cached_property
    def _chunks(self) -> dict[int, np.ndarray | list[list[str]]]:
        found = {
            start: self._at_once(self.rows[start : start + _CHUNK])
            for start in range(0, len(self.rows), _CHUNK)
        }
        return {start: self._words(start) if values is None else values for start, values in found.items()}

    def _column(self, words: list[str], lines: list[int]) -> np.ndarray:
        values = [finite_number(word, line) for word, line in zip(words, lines, strict=True)]
        commas = [i for i, word in enumerate(words) if "," in word]
        if commas and any("." in word for word in words):
            raise InputError(
                f"line {lines[commas[0]]}: the comma in {words[commas[0]]!r} is ambiguous, as other "
                "numbers have a decimal point. Use one decimal mark, and no thousands separator"
            )
        return np.array(values)

    def numbers(self, index: int) -> np.ndarray:
        parts = [
            chunk[:, index]
            if isinstance(chunk, np.ndarray)
            else self._column([row[index] for row in chunk], self.lines[start : start + _CHUNK])
            for start, chunk in self._chunks.items()
        ]
        if index == self.width - 1 and not self.ends_in_newline:
            check_last_number([_cells(row, self.delimiter)[-1] for row in self.rows[-20:]], self.lines[-1])
        return np.concatenate(parts)


def _header(preamble: list[str], delimiter: str, width: int, row: str) -> tuple[list[str], list[str]]:
    """The last line above the data that has one word for each column; and the other lines."""
    widths = (
        width,
        width if delimiter == " " else max(width, row.count(delimiter) + 1),
    )  # with empty last columns
    for place in range(len(preamble) - 1, max(-1, len(preamble) - 7), -1):
        line = preamble[place]
        line = _COMMENT.sub("", line, count=1).lstrip("#% ") if _COMMENT.match(line) else line
        spaced = [name.strip("\"'") for name in re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)]
        for names in (_cells(line, delimiter), spaced, _cells(line, ",")):
            if (
                len(names) in widths
                and _numeric(names) == 0
                and any(re.search(r"\w", name) for name in names)
            ):
                return names[:width], preamble[:place] + preamble[place + 1 :]
    return [], preamble


def parse_table(text: str) -> Table:
    everything, content, comments = text.split("\n"), [], []
    for number, line in enumerate(everything, 1):
        if _COMMENT_MARK.search(line):
            bare = "" if _COMMENT.match(line) else _TRAILING_COMMENT.sub("", line)
            comments.append((number, line[len(bare) :]))
            line = bare
        if line.strip(' \t,;|"'):
            content.append((number, line))
    sample = [line for _, line in content[len(content) // 3 :][:50]]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_numeric(_cells(line, mark)) for line in sample))
    head = (_cells(line, delimiter) for _, line in content[:2000])
    shapes = Counter((len(cells), count) for cells in head if (count := _numeric(cells)))
    if not shapes:
        raise InputError("it holds no rows of numbers")
    width, numeric = shapes.most_common(1)[0][0]

    def is_data(place: int, or_starts_so: bool = False) -> bool:
        # A damaged row still starts with a number or ends in a long one, and must not pass for a title.
        cells = _cells(content[place][1], delimiter)
        precise = len(cells) == width == _numeric(cells) + 1 and _LONG_NUMBER.fullmatch(cells[-1]) is not None
        starts = (or_starts_so or len(cells) >= width) and _numeric(cells[:1]) == 1
        return _numeric(cells) >= numeric or starts or (precise and cells[0][-1:] not in ("=", ":"))

    first = next(place for place in range(len(content)) if is_data(place))
    last = next(place for place in reversed(range(len(content))) if is_data(place, or_starts_so=True))
    lines, rows = (list(part) for part in zip(*content[first : last + 1], strict=True))
    if len(rows) < 3:
        raise InputError(f"it holds only {len(rows)} row(s) of numbers")
    preamble = [line for line in everything[: lines[0] - 1] if line.strip(" \t,;|")]
    names, remarks = _header(preamble, delimiter, width, rows[0])
    remarks += [line for number, line in comments if number >= lines[0]][:200] + [
        line for _, line in content[last + 1 :]
    ]
    return Table(rows, lines, delimiter, width, names, remarks, lines[-1] < len(everything))
