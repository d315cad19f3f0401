"""Imaginary frequencies that suit a range of excitation energies.

The integrands have their poles at ±iΔ. The midpoint rule in u, with ω = Δ_min sc(u), then converges as
exp(-π² n / ln(4 Δ_max / Δ_min)), as a minimax grid does (Hale, Higham and Trefethen, SIAM J. Numer. Anal.
46, 2505).
"""

import math
from dataclasses import dataclass

import numpy as np

_SAMPLES = 400  # excitation energies, at which the self-energy's weights are fitted


def frequency_count(least: float, most: float, accuracy: float) -> int:
    return math.ceil(math.log(4 * most / least) * math.log(1 / accuracy) / math.pi**2)


@dataclass(frozen=True, eq=False)
class Frequencies:
    points: np.ndarray
    weights: np.ndarray  # of ∫₀^∞ dω / 2π
    least: float
    most: float

    @classmethod
    def between(cls, least: float, most: float, accuracy: float) -> "Frequencies":
        from scipy.special import ellipj, ellipkm1

        count, complement = frequency_count(least, most, accuracy), (least / most) ** 2
        step = ellipkm1(complement) / count
        sn, cn, dn, _ = ellipj(step * (np.arange(count) + 0.5), 1 - complement)
        return cls(least * sn / cn, least * step * dn / cn**2 / (2 * np.pi), least, most)

    def with_static(self) -> "Frequencies":
        """With ω = 0 first, which no integral counts."""
        return Frequencies(np.r_[0.0, self.points], np.r_[0.0, self.weights], self.least, self.most)

    def of_propagator(self, distances: np.ndarray) -> np.ndarray:
        """Weights (distance, frequency) of ∫₀^∞ dω/π W(iω) Δ / (Δ² + ω²), for any Δ ≥ 0.

        No grid resolves that peak as Δ → 0. But each pole 2Ω / (Ω² + ω²) of W gives 1 / (Ω + Δ).
        """
        poles = np.geomspace(self.least, self.most, _SAMPLES)[:, None]
        shapes = 2 * poles**2 / (poles**2 + self.points**2)
        return np.linalg.lstsq(shapes, poles / (poles + distances), rcond=1e-12)[0].T
