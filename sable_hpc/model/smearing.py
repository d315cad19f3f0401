"""Smooth occupations f(x) of a level at x = (e - μ) / T, with their slope -f'(x) and entropy s(x).

Each has s' = x f', which makes Σ f e - T Σ s stationary in the occupations.
"""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np

from sable_hpc.runtime.backend import Array

_ROOT_PI = math.sqrt(math.pi)
# Gauss-Legendre on [0, 1], for the mean slope between two close levels.
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1.0], [0.0]])) / 2


class Smearing(ABC):
    """Methods take the backend's `xp` and an array of x."""

    name: str
    monotonic = True

    @abstractmethod
    def occupation(self, xp: Any, x: Array) -> Array: ...

    @abstractmethod
    def slope(self, xp: Any, x: Array) -> Array: ...

    @abstractmethod
    def entropy(self, xp: Any, x: Array) -> Array: ...

    def holes(self, xp: Any, x: Array) -> Array:
        """1 - f, without its round-off."""
        return self.occupation(xp, -x)

    def mean_slope(self, xp: Any, x: Array, y: Array) -> Array:
        """(f(x) - f(y)) / (y - x), also where the two meet."""
        close = xp.abs(y - x) < 0.05
        apart = (self.occupation(xp, x) - self.occupation(xp, y)) / xp.where(close, 1.0, y - x)
        pairs = zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True)
        return xp.where(
            close, sum(weight * self.slope(xp, x + node * (y - x)) for node, weight in pairs), apart
        )


class FermiDirac(Smearing):
    name = "fermi-dirac"

    def occupation(self, xp: Any, x: Array) -> Array:
        return 1 / (1 + xp.exp(xp.clip(x, -700, 700)))

    def slope(self, xp: Any, x: Array) -> Array:
        return self.occupation(xp, x) * self.holes(xp, x)

    def entropy(self, xp: Any, x: Array) -> Array:
        size = xp.minimum(xp.abs(x), 700)
        return xp.log1p(xp.exp(-size)) + size * self.occupation(xp, size)

    def mean_slope(self, xp: Any, x: Array, y: Array) -> Array:
        spacing = xp.maximum(xp.abs(y - x), 1e-100)
        product = self.occupation(xp, xp.minimum(x, y)) * self.holes(xp, xp.maximum(x, y))
        return product * -xp.expm1(-spacing) / spacing


@cache
def _erfc_series() -> np.ndarray:
    """Chebyshev's series of log(exp(x²) erfc(x) / t) in 2t - 1, with t = 2 / (2 + x) for x ≥ 0."""
    from scipy.special import erfcx

    return np.polynomial.chebyshev.chebinterpolate(lambda y: np.log(erfcx(4 / (y + 1) - 2) * 2 / (y + 1)), 27)


def _half_erfc(xp: Any, x: Array) -> Array:
    """A device has only elementary functions under NumPy's names, so there it is a series."""
    if xp is np:
        from scipy.special import erfc

        return erfc(x) / 2
    size = xp.minimum(xp.abs(x), 26.0)
    t, series = 2 / (2 + size), xp.asarray(_erfc_series())
    polynomials = xp.cos(xp.arccos(2 * t - 1)[..., None] * xp.arange(len(series)))
    tail = t * xp.exp(polynomials @ series - size * size) / 2
    return xp.where(x < 0, 1 - tail, tail)


def _bell(xp: Any, x: Array) -> Array:
    return xp.exp(-xp.minimum(x * x, 700)) / _ROOT_PI


class GaussianSmearing(Smearing):
    name = "gaussian"

    def occupation(self, xp: Any, x: Array) -> Array:
        return _half_erfc(xp, x)

    def slope(self, xp: Any, x: Array) -> Array:
        return _bell(xp, x)

    def entropy(self, xp: Any, x: Array) -> Array:
        return _bell(xp, x) / 2


class MethfesselPaxton(Smearing):
    """Of first order (Phys. Rev. B 40, 3616)."""

    name, monotonic = "methfessel-paxton", False

    def occupation(self, xp: Any, x: Array) -> Array:
        return _half_erfc(xp, x) - x * _bell(xp, x) / 2

    def slope(self, xp: Any, x: Array) -> Array:
        return (1.5 - x * x) * _bell(xp, x)

    def entropy(self, xp: Any, x: Array) -> Array:
        return (0.25 - x * x / 2) * _bell(xp, x)


class MarzariVanderbilt(Smearing):
    """Cold smearing (Phys. Rev. Lett. 82, 3296)."""

    name, monotonic = "marzari-vanderbilt", False
    _OFFSET = math.sqrt(0.5)

    def occupation(self, xp: Any, x: Array) -> Array:
        return _half_erfc(xp, x + self._OFFSET) + self._OFFSET * _bell(xp, x + self._OFFSET)

    def holes(self, xp: Any, x: Array) -> Array:
        return _half_erfc(xp, -x - self._OFFSET) - self._OFFSET * _bell(xp, x + self._OFFSET)

    def slope(self, xp: Any, x: Array) -> Array:
        return (2 + x / self._OFFSET) * _bell(xp, x + self._OFFSET)

    def entropy(self, xp: Any, x: Array) -> Array:
        return self._OFFSET * (x + self._OFFSET) * _bell(xp, x + self._OFFSET)


FERMI_DIRAC, GAUSSIAN = FermiDirac(), GaussianSmearing()
SMEARINGS = {each.name: each for each in (FERMI_DIRAC, GAUSSIAN, MethfesselPaxton(), MarzariVanderbilt())}
