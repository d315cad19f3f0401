"""The package's exceptions, and the checks that raise them."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class Stopped(Exception):
    """A signal asked the job to stop. Finished work is saved, and the same call resumes it."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the file or the key before the message of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def needs_extra(purpose: str, library: str, extra: str) -> Iterator[None]:
    """Turn a failed import into a message that says what to install."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"{purpose} needs {library}: install the '{extra}' extra (pip install {extra})"
        ) from None


def number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, infinite: bool = False
) -> float:
    """Return `value` as a float, or raise an error that names `name`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    # The limit keeps squares and products of inputs finite.
    if not (-1e100 < cast(float, value) < 1e100 or (infinite and value == math.inf)):
        raise InputError(f"{name} must be finite (below 1e100), not {value}")
    result = float(value)
    if above is not None and result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}")
    if least is not None and result < least:
        raise InputError(f"{name} must be at least {least:g}, not {result:g}")
    return result


def integer(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return int(value)


def finite_array(name: str, value: Any) -> "np.ndarray":
    """Return a float copy of `value`, refusing text, ragged rows, complex numbers and NaN."""
    import numpy as np  # late, so that the command line can answer --help without it

    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"{name} must have rows of equal length") from None
    if array.dtype.kind == "c" and array.size and np.abs(array.imag).max() <= 1e-10 * np.abs(array).max():
        array = array.real  # as PySCF returns a density
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers")
    bad = ~(np.abs(array.astype(float)) < 1e100)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} must be finite, but holds {array[bad].flat[0]}{where}")
    return array.astype(float)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the likely one, or all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else "expected one of " + ", ".join(known)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {value!r}: {suggestion(str(value), known)}")
    return value
