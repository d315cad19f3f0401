"""RPA's correlation in the uniform gas, in any dimension, from which the short waves' local remainder comes.

Lindhard, Dan. Mat. Fys. Medd. 28, no. 8; Riemelmoser, Kaltak and Kresse, J. Chem. Phys. 152, 134103.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from sable_hpc.model.functionals import EMPTY, LDA, LDA_X
from sable_hpc.model.interaction import Interaction

_SURFACES = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # of the unit sphere
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)  # of each panel in ln q
_DECADES = 3  # of q, past which the integrand has died away on either side
_LOG_FREQUENCIES = np.arange(-13.0, 6.0, 0.6)
_LOG_DENSITIES = np.arange(math.log(EMPTY) - 1, 8.0, 0.6)
_POLARISATIONS = np.sin(np.pi / 2 * np.linspace(0, 1, 8))


def fermi_number(dimension: int, density: Any) -> Any:
    """Of one spin."""
    return 2 * np.pi * (dimension * density / _SURFACES[dimension]) ** (1 / dimension)


def lindhard(dimension: int, fermi: Any, q: Any, frequency: Any) -> Any:
    """-χ₀(q, iω) of one spin."""
    z = (q / 2 + 1j * frequency / q) / fermi
    if dimension == 1:
        return np.log1p(4 * z.real / np.abs(z - 1) ** 2) / (2 * np.pi * q)
    if dimension == 2:
        return fermi / (np.pi * q) * (1 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))).real
    small = 1 / (z * z)
    far = 2 * z * small * (1 / 3 + small * (1 / 15 + small / 35))  # where the closed form cancels
    near = z + (1 - z * z) / 2 * np.log((z + 1) / (z - 1))
    return fermi**2 / (2 * np.pi**2 * q) * np.where(np.abs(z) > 20, far, near).real


def gas_correlation(
    dimension: int,
    interaction: Interaction,
    up: float,
    down: float,
    least: float = 0.0,
    most: float = math.inf,
) -> float:
    """Per volume, of the waves with `least` < |q| < `most`."""
    fermis = [fermi_number(dimension, each) for each in (up, down) if each > 0]
    plasma = math.sqrt(interaction.strength * (up + down))
    top = min(most, max(least, *fermis, math.sqrt(plasma), interaction.screening) * 10**_DECADES)
    bottom = least or min(top, *fermis) / 10**_DECADES
    ends = np.log(
        np.unique(np.clip([bottom, top, *(f * x for f in fermis for x in (0.2, 2, 20))], bottom, top))
    )
    halves = np.diff(ends)[:, None] / 2
    q = np.exp(ends[:-1, None] + halves * (1 + _NODES)).reshape(-1, 1)
    kernel = interaction.strength / (interaction.screening**2 + q**2)
    frequencies = (q * max(fermis) + q**2 / 2 + q * np.sqrt(kernel * (up + down))) * np.exp(_LOG_FREQUENCIES)
    x = kernel * sum(fermis.count(each) * lindhard(dimension, each, q, frequencies) for each in set(fermis))
    by_q = (np.where(x < 1e-5, -x * x / 2, np.log1p(x) - x) * frequencies).sum(axis=1) * np.diff(
        _LOG_FREQUENCIES
    )[0]
    measure = _SURFACES[dimension] * (q[:, 0] / (2 * np.pi)) ** dimension * (halves * _WEIGHTS).ravel()
    return float(measure @ by_q) / (2 * np.pi)


@lru_cache(maxsize=16)
def _table(dimension: int, interaction: Interaction, least: float, most: float, polarised: bool) -> Any:
    """A spline of the energy per electron, in ln ρ and ζ."""
    from scipy.interpolate import RectBivariateSpline

    def per_electron(density: float, zeta: float) -> float:
        spins = density * (1 + zeta) / 2, density * (1 - zeta) / 2
        return gas_correlation(dimension, interaction, *spins, least, most) / density

    zetas = _POLARISATIONS if polarised else _POLARISATIONS[:1]
    values = np.array([[per_electron(each, zeta) for zeta in zetas] for each in np.exp(_LOG_DENSITIES)])
    values = np.broadcast_to(values, (len(values), len(_POLARISATIONS)))
    mirrored = np.r_[-_POLARISATIONS[:0:-1], _POLARISATIONS]
    return RectBivariateSpline(_LOG_DENSITIES, mirrored, np.c_[values[:, :0:-1], values], kx=5)


def remainder(
    dimension: int, interaction: Interaction, cut: float, spins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The true gas's correlation less its RPA within the cut-off: the energy per volume, and the potentials.

    `spins` has the whole density, or each spin's, as (spin, point). Only the Coulomb gas's true correlation
    is known. For any other the whole RPA stands for it.
    """
    edge, spins = math.sqrt(2 * cut), np.maximum(spins, EMPTY)
    is_known = interaction == Interaction.named("coulomb", None, 0.0, 3)
    table = _table(dimension, interaction, *((0.0, edge) if is_known else (edge, math.inf)), len(spins) == 2)
    density = spins.sum(axis=0)
    at = np.log(density), (spins[0] - spins[-1]) / density
    energy, by_log, by_zeta = table.ev(*at), table.ev(*at, dx=1), table.ev(*at, dy=1)
    signs = np.array([[1.0], [-1.0]]) if len(spins) == 2 else np.zeros((1, 1))
    potentials = energy + by_log + (signs - at[1]) * by_zeta
    if not is_known:
        return density * energy, potentials
    both = np.broadcast_to(spins * len(spins) / 2, (2, len(density)))
    whole, exchange = (each(np, both, np.zeros((3, len(density)))) for each in (LDA, LDA_X))
    return whole[0] - exchange[0] - density * energy, (whole[1] - exchange[1])[: len(spins)] - potentials
