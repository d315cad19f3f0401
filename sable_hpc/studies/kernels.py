"""The Yukawa interaction in one dimension, and the duality map that it defines."""

from collections.abc import Iterator

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.io.store.results import Results
from sable_hpc.model.potentials import Gaussian
from sable_hpc.model.system import System
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.studies.findings import Claim, Finding

_GAMMA, _CELLS = 1.5, 5  # in a cell of unit length


def periodic_kernel(x: np.ndarray, period: float, gamma: float) -> np.ndarray:
    """exp(-γ|x|) / 2γ summed over all images `period` apart."""
    return np.cosh(gamma * (x % period - period / 2)) / (2 * gamma * np.sinh(gamma * period / 2))


def report(_: list[Results]) -> Iterator[Finding]:
    x = np.linspace(-1.5, _CELLS + 1.5, 801)
    kernels = {
        "pair": np.exp(-_GAMMA * np.abs(x)) / (2 * _GAMMA),
        f"supercell of {_CELLS} cells": periodic_kernel(x, _CELLS, _GAMMA),
        "cell": periodic_kernel(x, 1, _GAMMA),
    }
    curves = [Curve(label, x, values) for label, values in kernels.items()]
    caption = (
        f"The pair interaction, and its sums over the images of a supercell and of a cell (γa = {_GAMMA})."
    )
    yield Chart("yukawa", caption, [Panel("x / a", "w (hartree, at a = 1 bohr)", curves)])

    peaks = [Gaussian(center=0.3, depth=-6.0, width=0.04), Gaussian(center=0.7, depth=-5.0, width=0.11)]
    system = System(lattice=1.0, electrons=2, gamma=_GAMMA, potential=peaks)
    density = PlaneWaveBasis(system, g_cut=32, backend="numpy").v_ext
    x, rho = density.sample(4000)
    duals = {gamma: density.dual(gamma=gamma) for gamma in (_GAMMA, 5.0, 15.0)}
    shown = [Curve(f"γ = {g:g}", *(dual * g**2).sample(200)) for g, dual in duals.items()]
    panels = [
        Panel("x (bohr)", "ρ (bohr⁻¹)", [Curve("", *density.sample(200))]),
        Panel("x (bohr)", "γ² Jρ (bohr⁻¹)", shown),
    ]
    yield Chart("duality", "The duality map J smooths a density over the length 1/γ.", panels)

    quadrature = periodic_kernel(x[::100, None] - x, 1, _GAMMA) @ rho / len(x)
    error = float(np.abs(quadrature / duals[_GAMMA](x[::100]) - 1).max())
    yield Claim(
        "The duality map is the convolution with the cell's kernel.",
        "Quadrature on 4,000 points agrees with the Fourier form to 1e-6.",
        f"relative difference {error:.1e}",
        error < 1e-6,
    )
