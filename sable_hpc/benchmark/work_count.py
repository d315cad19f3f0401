"""What one rank computes and sends in an inversion, counted on the stand-in device by the code that asks."""

import math
import sys
from collections import Counter
from types import FrameType
from typing import Any

import numpy as np

from sable_hpc.runtime.comm import Communicator

# Of one core, in double precision: operations, or bytes, per second. Single precision computes twice as fast.
_PRODUCTS, _TRANSFORMS, _FACTORISATIONS, _MEMORY = 45e9, 13e9, 39e9, 10e9
_CUBES = {"linalg.eigh": 9.0, "linalg.inv": 2.0, "linalg.cholesky": 0.33}  # operations over n³
_DEPTH = 4  # callers, which tell a transform of a field from one of orbitals


def _caller() -> str:
    """Lambdas and comprehensions are left out, since a place must have one name on any number of ranks."""
    names: list[str] = []
    frame: FrameType | None = sys._getframe()
    while frame is not None and len(names) < _DEPTH:
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        is_ours = module.startswith("sable_hpc.") and module.split(".")[1] not in ("runtime", "benchmark")
        if is_ours and not code.co_name.startswith("<"):
            names.append(code.co_qualname + f":{frame.f_lineno}" * (not names))
        frame = frame.f_back
    return " < ".join(names)


def seconds(name: str, arrays: list[np.ndarray], result: Any) -> float:
    """That one core would take for a kernel, at its best rates."""
    if name == "setitem":
        return 2 * arrays[-1].nbytes / _MEMORY if len(arrays) > 1 else 0.0
    result = np.asarray(result[-1] if isinstance(result, tuple) else result)
    read = (
        result.nbytes if name in ("getitem", "take", "ndarray.take") else sum(each.nbytes for each in arrays)
    )
    moving = (read + result.nbytes) / _MEMORY
    per_operation = (4 if result.dtype.kind == "c" else 1) * result.real.itemsize / 8
    if name == "matmul":
        return max(moving, 2 * result.size * arrays[0].shape[-1] * per_operation / _PRODUCTS)
    if name in _CUBES:
        return _CUBES[name] * result.size * result.shape[-1] * per_operation / _FACTORISATIONS
    if name.startswith("fft") and result.size:
        return 1.25 * result.size * math.log2(result[0].size) * per_operation / _TRANSFORMS
    return moving


class WorkCount(Counter[str]):
    """It takes the place of a communicator's `traffic`, and is told of each kernel by the stand-in."""

    def __init__(self, comm: Communicator, standin: Any) -> None:
        self.work: dict[str, float] = {}
        self.sent: dict[str, float] = {}
        super().__init__()
        comm.traffic = self
        standin.observers.append(self._observe)

    def _observe(self, name: str, arrays: list[np.ndarray], result: Any) -> None:
        caller = _caller()
        self.work[caller] = self.work.get(caller, 0.0) + seconds(name, arrays, result)

    def update(self, iterable: Any = None, /, **counts: int) -> None:
        super().update(iterable, **counts)
        if counts:
            caller = _caller()
            self.sent[caller] = self.sent.get(caller, 0.0) + counts["bytes"]
