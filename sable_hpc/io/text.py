"""Text files as editors and other programs save them, and the numbers in them."""

import codecs
import math
import re
from pathlib import Path

from sable_hpc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+))(?:[eEdD]([+-]?[0-9]+)|([+-][0-9]{3}))?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|\*{3,}|#n/a|#num!|#div/0!|#value!", re.IGNORECASE)


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def read_text(path: Path) -> str:
    """The file's text, in any Unicode encoding or Windows-1252, with plain newlines and spaces."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is cut off or damaged: not {encoding} at byte {error.start}") from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is not text, or the file is damaged")
    return text.translate({0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None})


def parse_number(word: str) -> float | None:
    """The value of a number with a decimal point or comma; NaN if it is not finite; None if it is text."""
    match = _NUMBER.fullmatch(word)
    if match is None:
        return math.nan if _NOT_FINITE.fullmatch(word) else None
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if abs(value) < 1e100 else math.nan


def finite_number(word: str, line: int) -> float:
    value = parse_number(word)
    if value is None or math.isnan(value):
        raise InputError(f"line {line}: {word[:40]!r} is not a finite number")
    return value


def check_last_number(words: list[str], line: int) -> None:
    """For a file with no final newline: refuse a last number that is shorter than all before it."""
    forms = [
        re.sub("[0-9]", "0", re.sub(r"^[+-]?[0-9]*", "", word)).replace("+", "-") for word in words[-20:]
    ]
    if len(forms) > 4 and len(set(forms[:-1])) == 1 and len(forms[-1]) < len(forms[0]):
        raise InputError(f"line {line}: the file seems cut off in the middle of the number {words[-1]!r}")
