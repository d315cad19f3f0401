"""The transitions between two k-points: their part of the response, and its derivative, as matrix products.

With M_ia(G) = w^½ ⟨i|exp(-i(q + G)r)|a⟩ and f = 2Δ / (Δ² + ω²), their part of -w^½ χ₀ w^½ is Σ f M† M.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.solvers.rpa.frequencies import FAR, Frequencies
from sable_hpc.solvers.rpa.spectrum import Gradient, States, differences, runs

_BLOCK_BYTES = 2**24  # on a CPU; its usual blocks are too small for a matrix product's full speed
_ROWS = 256  # enough for that speed
_RUN = 64  # of empty levels, among which the degenerate ones are sought by one product


@dataclass(frozen=True, eq=False)
class Waves:
    """Those of the response at one q."""

    m: np.ndarray  # (G, d)
    roots: Array  # (G,): w^½


def _real(array: Array) -> Array:
    return array.view(float)


class Transitions:
    """From the states `lower` at k to the states `upper` at k + q."""

    def __init__(self, backend: Backend, lower: States, upper: States, waves: Waves) -> None:
        self.backend, self.xp, self.lower, self.upper, self.waves = backend, backend.xp, lower, upper, waves
        self._budget = max(backend.block_bytes, _BLOCK_BYTES)

    def elements(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some lower bands; those moved by each G, (i, wave, G); and M, (i, a, G)."""
        xp, lower, upper = self.xp, self.lower, self.upper
        places = self.backend.to_device(differences(lower.m, upper.m, self.waves.m))
        padded = xp.concatenate([lower.rows.conj(), 0 * lower.rows[:, :1]], axis=1)
        for some in runs(lower.levels, self._budget // (places.size * padded.itemsize)):
            moved = padded[some].take(places, axis=1)
            moved *= self.waves.roots
            yield some, moved, upper.rows @ moved

    def _ranges(self, frequencies: Frequencies) -> list[tuple[slice, Array]]:
        """The near and the far upper levels, each with its frequencies. They part at a wide spacing."""
        levels = self.upper.levels
        near = int(np.searchsorted(levels, self.lower.levels[-1] + FAR * frequencies.most))
        near += int(np.diff(np.r_[-np.inf, levels, np.inf])[near : near + _RUN // 4].argmax())
        ranges = (slice(near), frequencies.points), (slice(near, len(levels)), frequencies.far[0])
        return [(bands, self.backend.to_device(points)) for bands, points in ranges]

    def _apart(self, lower: slice, upper: slice) -> Array:
        """Δ, as (i, a, 1)."""
        return self.backend.to_device(self.upper.levels[upper, None] - self.lower.levels[lower, None, None])

    def add_response(self, sums: Sequence[Array], frequencies: Frequencies, weight: float) -> None:
        """To the near and far `sums` (ω, G, G). A complex M enters as pairs of columns: see `hermitian`."""
        for some, _, elements in self.elements():
            for (bands, points), total in zip(self._ranges(frequencies), sums, strict=True):
                apart, own = self._apart(some, bands), _real(elements)[:, bands]
                roots = self.xp.sqrt(2 * weight * apart / (apart**2 + points**2))
                for place in range(len(points)):
                    scaled = (own * roots[:, :, place, None]).reshape(-1, own.shape[2])
                    total[place] += scaled.T @ scaled  # BLAS makes only one triangle of this

    def _screened(self, elements: Array, apart: Array, frequencies: Array, kernels: Array) -> Array:
        """Σ_ω f M W and Σ_ω f′ M W, as (2, i, a, G)."""
        xp, count, apart = self.xp, len(self.waves.m), apart.reshape(-1, 1)
        rows, squares = elements.reshape(-1, count), apart**2 + frequencies**2
        factors = xp.stack([2 * apart / squares, 2 * (frequencies**2 - apart**2) / squares**2], axis=1)
        found = xp.empty((2, *rows.shape), dtype=rows.dtype)
        length = max(_ROWS, self.backend.block_bytes // (kernels.shape[1] * rows.itemsize))
        for start in range(0, len(rows), length):
            some = slice(start, start + length)
            products = _real(rows[some] @ kernels).reshape(len(rows[some]), len(frequencies), -1)
            found[:, some] = (factors[some] @ products).view(rows.dtype).swapaxes(0, 1)
        return found.reshape(2, *elements.shape)

    def gradients(
        self, frequencies: Frequencies, kernels: Sequence[Array], weight: float
    ) -> tuple[Gradient, Gradient]:
        """Of Σ_ω Tr W (Σ f M† M) by the lower and the upper states, at fixed near and far W, (G, ω G)."""
        xp, lower, upper, count = self.xp, self.lower, self.upper, len(self.waves.m)
        of_lower, of_upper = (
            Gradient(xp.zeros_like(each.rows), xp.zeros((len(each.levels),) * 2, dtype=each.rows.dtype))
            for each in (lower, upper)
        )
        places = differences(upper.m, lower.m, -self.waves.m)
        is_inside = self.backend.to_device(places < len(upper.m)) * self.waves.roots
        places = self.backend.to_device(np.minimum(places, len(upper.m) - 1) * count + np.arange(count))
        for some, moved, elements in self.elements():
            parts = [
                self._screened(elements[:, bands], self._apart(some, bands), points, own)
                for (bands, points), own in zip(self._ranges(frequencies), kernels, strict=True)
            ]
            both = xp.concatenate(parts, axis=2)
            both *= weight
            screened, slopes, bands = both[0], both[1], len(elements)
            for band in range(bands):
                of_upper.rows[...] += screened[band] @ moved[band].conj().T
            back = (upper.rows.T @ screened.conj()).reshape(bands, -1).take(places, axis=1)
            of_lower.rows[some] = (back * is_inside).sum(axis=2)
            of_lower.among[some, some] = -slopes.reshape(bands, -1) @ elements.reshape(bands, -1).conj().T
            for run in runs(upper.levels, _RUN):
                of_upper.among[run, run] += (slopes[:, run].conj() @ elements[:, run].swapaxes(1, 2)).sum(
                    axis=0
                )
        return of_lower, of_upper


def hermitian(sums: Array, count: int) -> Array:
    """Σ f M† M of `count` waves, from the sums of real products."""
    if sums.shape[-1] == count:
        return sums
    return sums[:, ::2, ::2] + sums[:, 1::2, 1::2] + 1j * (sums[:, ::2, 1::2] - sums[:, 1::2, ::2])
