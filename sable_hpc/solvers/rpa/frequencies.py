"""Imaginary frequencies that suit a range of excitation energies.

The integrands have their poles at ±iΔ. The midpoint rule in u, with ω = Δ_min sc(u), then converges as
exp(-π² n / ln(4 Δ_max / Δ_min)), as a minimax grid does (Hale, Higham and Trefethen, SIAM J. Numer. Anal.
46, 2505).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_SAMPLES = 400  # excitation energies, at which weights are fitted
FAR = 1 / 8  # of the greatest excitation energy; in three dimensions 95% of the transitions lie above


def frequency_count(least: float, most: float, accuracy: float) -> int:
    return math.ceil(math.log(4 * most / least) * math.log(1 / accuracy) / math.pi**2)


@dataclass(frozen=True, eq=False)
class Frequencies:
    points: np.ndarray
    weights: np.ndarray  # of ∫₀^∞ dω / 2π
    least: float
    most: float
    accuracy: float

    @classmethod
    def between(cls, least: float, most: float, accuracy: float) -> "Frequencies":
        from scipy.special import ellipj, ellipkm1

        count, complement = frequency_count(least, most, accuracy), (least / most) ** 2
        step = ellipkm1(complement) / count
        sn, cn, dn, _ = ellipj(step * (np.arange(count) + 0.5), 1 - complement)
        return cls(least * sn / cn, least * step * dn / cn**2 / (2 * np.pi), least, most, accuracy)

    def with_static(self) -> "Frequencies":
        """With ω = 0 first, which no integral counts."""
        return replace(self, points=np.r_[0.0, self.points], weights=np.r_[0.0, self.weights])

    @cached_property
    def far(self) -> tuple[np.ndarray, np.ndarray]:
        """The few frequencies that the far transitions need, and the matrix from those to the `points`."""
        few = Frequencies.between(FAR * self.most, self.most, self.accuracy / 10).points
        poles = np.geomspace(FAR * self.most, self.most, _SAMPLES)[:, None]
        shapes, wanted = (poles**2 / (poles**2 + each**2) for each in (few, self.points))
        return few, np.linalg.lstsq(shapes, wanted, rcond=1e-14)[0].T

    def of_propagator(self, distances: np.ndarray) -> np.ndarray:
        """Weights (distance, frequency) of ∫₀^∞ dω/π W(iω) Δ / (Δ² + ω²), continued through Δ = 0.

        No grid resolves that peak as Δ → 0. But each pole 2Ω / (Ω² + ω²) of W gives 1 / (Ω + Δ).
        """
        poles = np.geomspace(self.least, self.most, _SAMPLES)[:, None]
        shapes = 2 * poles**2 / (poles**2 + self.points**2)
        return np.linalg.lstsq(shapes, poles / (poles + distances), rcond=1e-12)[0].T
