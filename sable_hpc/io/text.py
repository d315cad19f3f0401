"""Text files as editors and other programs save them, and the numbers in them."""

import bz2
import gzip
import hashlib
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.runtime.memory import host_bytes, process_bytes

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_UNPACKED_MEGABYTES = "SABLE_HPC_MAX_UNPACKED_MB"
_PARSED_BYTES = 10  # for each byte of a text, once it is split into words and numbers
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+))(?:[eEdD]([+-]?[0-9]+)|([+-][0-9]{3}))?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|\*{3,}|#n/a|#num!|#div/0!|#value!", re.IGNORECASE)
_watched: ContextVar[dict[Path, str] | None] = ContextVar("watched", default=None)


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def pieces_of(path: Path) -> Iterator[bytes]:
    """A file of any size, without holding it."""
    read_bytes(path, 1)
    with path.open("rb") as file:
        while piece := file.read(2**22):
            yield piece


def digest_of(path: Path) -> str:
    digest = hashlib.sha256()
    for piece in pieces_of(path):
        digest.update(piece)
    return digest.hexdigest()


def _watch(path: Path) -> None:
    if (digests := _watched.get()) is not None and path not in digests:
        with suppress(InputError):  # its reader will say what is wrong
            digests[path] = digest_of(path)


@contextmanager
def watching(paths: Iterable[Path]) -> Iterator[dict[Path, str]]:
    """Yield the digests of these files and of all that are read whole, each taken before it is read."""
    digests: dict[Path, str] = {}
    token = _watched.set(digests)
    try:
        for path in paths:
            _watch(path)
        yield digests
    finally:
        _watched.reset(token)


def check_room(path: Path, needed: float) -> None:
    """Before a large file is read."""
    if needed > 2**26 and needed > (available := min(host_bytes(), process_bytes())):
        raise InputError(
            f"reading {path} needs about {needed / 1e9:.3g} GB of memory, but there is "
            f"{available / 1e9:.3g} GB"
        )


def unpacked_name(path: Path) -> str:
    """Without the suffix of a compression."""
    return path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name


def plain_name(path: Path) -> str:
    """The name by which a format is recognised."""
    return unpacked_name(path).lower()


def is_packed(path: Path) -> bool:
    return read_bytes(path, 6).startswith(tuple(_PACKED))


def unpacked(path: Path) -> bytes:
    """The file's bytes, through gzip, bzip2 or xz if it is packed. A small file must not fill the memory."""
    start = read_bytes(path, 6)
    _watch(path)
    opener = next((each for mark, each in _PACKED.items() if start.startswith(mark)), None)
    if opener is None:
        check_room(path, 3 * path.stat().st_size)
        return read_bytes(path)
    setting = os.environ.get(_UNPACKED_MEGABYTES, "")
    megabytes = int(setting) if setting.isdecimal() else 500
    try:
        with opener(path) as file:
            for _ in range(megabytes + 1):  # counted first, so that nothing is held of a file that is refused
                if not file.read(10**6):
                    file.seek(0)
                    return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is cut off or damaged: it cannot be unpacked ({error})") from None
    raise InputError(
        f"{path} unpacks to over the limit of {megabytes} MB: unpack it, or set {_UNPACKED_MEGABYTES}"
    )


def read_text(path: Path) -> str:
    """The file's text, from UTF-8, marked UTF-16 or 32, or Windows-1252, with plain newlines and spaces."""
    return decoded(unpacked(path), path)


def decoded(data: bytes, path: Path) -> str:
    check_room(path, _PARSED_BYTES * len(data))
    # Numbers are no language to judge a sample by. With the least sample, the first that decodes is taken.
    matches = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    text = str(matches[0])
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is not text, or the file is damaged")
    return (
        text
        if text.isascii()
        else text.translate({0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None})
    )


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


def numbers_in(text: str, name: str) -> np.ndarray:
    """All the words of a part of a file, each of which must be a finite number."""
    words = text.split()
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        values = np.array([parse_number(word) for word in words], dtype=float)
    if (bad := np.flatnonzero(~(np.abs(values) < 1e100))).size:
        raise InputError(f"its {name} is damaged: {words[bad[0]][:40]!r} is not a finite number")
    return values


def check_last_number(words: list[str], line: int) -> None:
    """For a file with no final newline: refuse a last number that is shorter than all before it."""
    forms = [
        re.sub("[0-9]", "0", re.sub(r"^[+-]?[0-9]*", "", word)).replace("+", "-") for word in words[-20:]
    ]
    if len(forms) > 4 and len(set(forms[:-1])) == 1 and len(forms[-1]) < len(forms[0]):
        raise InputError(f"line {line}: the file seems cut off in the middle of the number {words[-1]!r}")
