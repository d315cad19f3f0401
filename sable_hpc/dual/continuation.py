"""Continuation: a parameter, ε or the temperature, is lowered by stages of which each starts the next."""

import math
from collections.abc import Callable, Iterator

from sable_hpc.solvers.progress import Progress

_EASY = 3  # iterations of a stage, after which the stride is doubled


def continuation(
    value: float,
    goal: float,
    stage: Callable[[float, float], bool],
    progress: Progress,
    shortest: float = 0.05,
    longest: float = math.inf,
) -> Iterator[float]:
    """Each value at which `stage(value, stride)` has converged. The `goal` is the last, if it is reached.

    The stride is in decades. It starts at one, and a stage that fails is tried again with a third of it.
    """
    stride = 1.0
    while stride >= shortest:
        lower = goal if value < goal * 10 ** (1.3 * stride) else value / 10**stride
        before = progress.iterations
        if not stage(lower, stride):
            stride = 0.0 if progress.is_exhausted else min(stride, math.log10(value / lower)) / 3
            continue
        yield (value := lower)
        if value == goal:
            return
        stride = min(longest, stride * (2 if progress.iterations - before <= _EASY else 1))
