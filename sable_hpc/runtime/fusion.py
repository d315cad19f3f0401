"""Pointwise arithmetic that a GPU runs as one kernel, and the host as it is written."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel:
    """If CuPy cannot trace or compile the function, that runs step by step."""

    def __init__(self, library: Any, function: Callable[..., Any], constants: dict[str, Any]) -> None:
        self._steps = lambda *operands: function(*operands, **constants)
        self._run = library.fuse(kernel_name=function.__name__.strip("_"))(self._steps)

    def __call__(self, *operands: Any) -> Any:
        try:
            return self._run(*operands)
        except Exception:
            result = self._steps(*operands)  # which raises again, if the fault is the caller's
            self._run = self._steps
            return result


@cache
def _kernel(library: Any, function: Callable[..., Any], *constants: tuple[str, Any]) -> _Kernel:
    return _Kernel(library, function, dict(constants))


def fused(function: Function) -> Function:
    """Its operands are an array, and then arrays or floats. Its keywords are compiled into the kernel.

    It may use operators, `astype`, pointwise functions of `xp`, and one reduction. It cannot index, and each
    array that it returns or changes has the shape of all the operands broadcast together.
    """

    @wraps(function)
    def call(*operands: Any, **constants: Any) -> Any:
        if isinstance(operands[0], np.ndarray | np.generic) or not operands[0].size:
            return function(*operands, **constants)
        return _kernel(sys.modules["cupy"], function, *constants.items())(*operands)

    return cast(Function, call)


@fused
def subtract_scaled(target: Any, factors: Any, array: Any) -> None:
    target -= factors * array


@fused
def scaled_sum(first: Any, factors: Any, second: Any) -> Any:
    return first + factors * second


@fused
def magnitude(array: Any, *, xp: Any) -> Any:
    """The greatest absolute value, and never 0. An array divided by it is in single precision's range."""
    return xp.amax(xp.abs(array)) + 1e-300
