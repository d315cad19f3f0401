"""Where the time goes: a NumPy backend that times its FFTs, matrix products and eigensolver."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from sable_hpc.benchmark.timing import best_time
from sable_hpc.runtime.backend import Array, Backend

KINDS = ("FFT", "matrix products", "eigensolver")


def _fft_flops(array: Array, axis: int) -> float:
    return 5 * array.size * math.log2(array.shape[axis])


def _product_flops(left: Array, result: Array) -> float:
    return (8 if np.iscomplexobj(result) else 2) * np.size(result) * left.shape[-1]


def _eigh_flops(matrices: Array) -> float:
    """By the convention of 9 n³ operations, each four times dearer if complex."""
    return (36 if np.iscomplexobj(matrices) else 9) * matrices.size * matrices.shape[-1]


class TimedBackend(Backend):
    def __init__(self) -> None:
        super().__init__()
        self.seconds: Counter[str] = Counter()
        self.flops: Counter[str] = Counter()
        backend = self

        class Timed(np.ndarray):
            def __matmul__(self, other: Any) -> Any:
                return backend._product(self, other)

            def __rmatmul__(self, other: Any) -> Any:
                return backend._product(other, self)

        class Library:
            """NumPy, whose new arrays are timed ones."""

            def __getattr__(self, name: str) -> Any:
                found = getattr(np, name)
                return (lambda *a, **k: backend._own(found(*a, **k))) if callable(found) else found

        self._timed, self.xp = Timed, Library()

    def _own(self, array: Any) -> Any:
        return array.view(self._timed) if isinstance(array, np.ndarray) else array

    def _charged(self, kind: str, work: Callable[[], Any], flops: Callable[[Any], float]) -> Any:
        began = time.perf_counter()
        result = work()
        self.seconds.update({kind: time.perf_counter() - began})
        self.flops.update({kind: flops(result)})
        return result

    def _product(self, left: Array, right: Array) -> Array:
        plain = np.asarray(left), np.asarray(right)
        return self._own(
            self._charged(KINDS[1], lambda: np.matmul(*plain), lambda out: _product_flops(left, out))
        )

    def fft(self, scratch: Array, axis: int) -> Array:
        return self._charged(
            KINDS[0], lambda: Backend.fft(self, scratch, axis), lambda out: _fft_flops(out, axis)
        )

    def ifft(self, scratch: Array, axis: int) -> Array:
        return self._charged(
            KINDS[0], lambda: Backend.ifft(self, scratch, axis), lambda out: _fft_flops(out, axis)
        )

    def fftn(self, scratch: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        return self._own(
            self._charged(
                KINDS[0],
                lambda: Backend.fftn(self, scratch, axes, inverse),
                lambda out: sum(_fft_flops(out, axis) for axis in axes),
            )
        )

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return self._charged(KINDS[2], lambda: np.linalg.eigh(matrices), lambda _: _eigh_flops(matrices))


def machine_rates() -> dict[str, float]:
    """Operations per second on sizes that suit each routine."""
    square = np.random.default_rng(0).standard_normal((512, 1024)).view(complex)
    lines, hermitian = square[:64].copy(), square + square.conj().T
    return {
        KINDS[0]: _fft_flops(lines, 1) / best_time(lambda: np.fft.fft(square[:64], out=lines), 50),
        KINDS[1]: _product_flops(square, square) / best_time(lambda: square @ square, 5),
        KINDS[2]: _eigh_flops(hermitian) / best_time(lambda: np.linalg.eigh(hermitian), 3),
    }
