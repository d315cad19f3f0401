"""Noisy densities whose signal is weak: whether the automatic ε finds it, and whether the band holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spread import covered_waves, weighted_spread
from sable_hpc.inversion.invert import invert
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.model.potentials import Fourier, Gaussian
from sable_hpc.model.samples import Samples
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.scf.minimise import kohn_sham, minimise

# What the inversion is told of the noise.
STATEMENTS = ("nothing", "error bars", "noise_level")
# The benchmark's arguments of `random_model`, and of `electron_gas`.
MODELS = [(dimension, 100 + seed) for dimension, count in ((1, 45), (2, 10), (3, 5)) for seed in range(count)]
GASES = [(1, 2, 11), (2, 1, 12), (2, 3, 13), (3, 2, 14), (5, 3, 15), (10, 1, 16)]
# By dimension: the electrons, the mesh and g_cut.
_MODELS = {1: (2, 5, 12), 2: (2, 2, 4), 3: (2, 1, 2.5)}


@dataclass(frozen=True)
class NoisyDensity:
    basis: PlaneWaveBasis
    samples: Samples  # with their error bars
    clean: Field
    signal: Field  # the true potential less the model's own, which is what u should find
    options: dict[str, Any]

    @classmethod
    def of(
        cls, basis: PlaneWaveBasis, clean: Field, signal: Field, error: float, seed: int, **options: Any
    ) -> "NoisyDensity":
        """With independent noise of this standard `error` at each point."""
        values, cell = clean.sample()[1], basis.system.cell
        noise = error * np.random.default_rng(seed).standard_normal(values.shape)
        bars = np.full_like(values, error)
        samples = Samples(values + noise, cell, np.zeros(cell.dimension), errors=bars)
        return cls(basis, samples, clean, signal, options)

    def inverted(self, statement: str) -> Inversion:
        samples = self.samples if statement == "error bars" else replace(self.samples, errors=None)
        level = None
        if statement == "noise_level":
            fields = self.basis.fields
            level = (fields.field(samples.coefficients(self.basis.system, fields.m)) - self.clean).norm("X")
        return invert(self.basis, samples, noise_level=level, same_basis=True, normalise=True, **self.options)

    def judged(self, result: Inversion) -> tuple[float, float]:
        """The error of u over the signal, and the share of the points at which the band holds it."""
        if result.v_xc_band is None:
            return np.inf, 0.0
        is_covered = self.basis.backend.to_host(covered_waves(result.basis))
        miss = self.basis.fields.field((result.u - self.signal).coefficients * is_covered)
        values, weights = miss.sample()[1], self.clean.sample()[1]
        inside = np.abs(values - np.average(values, weights=weights)) <= result.v_xc_band.sample()[1]
        return weighted_spread(miss, self.clean) / weighted_spread(self.signal, self.clean), inside.mean()


def electron_gas(
    r_s: float, wave: int, seed: int, amplitude: float = 0.16, noise: float = 2e-3, e_cut: float = 16.0
) -> NoisyDensity:
    """Fourteen electrons of LDA in a cosine. Energies are in 1 / r_s², and noise in the mean density."""
    mean = 3 / (4 * np.pi * r_s**3)
    cosine = Fourier([{"m": [wave, 0, 0], "cos": amplitude / r_s**2}])
    gas = System(
        lattice=(14 / mean) ** (1 / 3) * np.eye(3), electrons=14, interaction="coulomb", potential=cosine
    )
    basis = PlaneWaveBasis(gas, e_cut=e_cut / r_s**2, backend="numpy")
    state = kohn_sham(basis, functional="lda", stability=False)
    # The error of a Fourier component is that of `noise` on 12³ points.
    error = noise * mean * (state.density.sample()[1].size / 12**3) ** 0.5
    return NoisyDensity.of(basis, state.density, state.v_local - state.v_ext - state.v_h, error, seed)


def kernel_over_true(gas: NoisyDensity, result: Inversion) -> float:
    """Of v_xc over the density, at the wave of the external potential."""
    wave = np.abs(gas.basis.v_ext.coefficients).argmax()
    found = result.v_xc.coefficients[wave] / result.reference.coefficients[wave]
    return float((found * gas.clean.coefficients[wave] / gas.signal.coefficients[wave]).real)


def random_model(dimension: int, seed: int) -> NoisyDensity:
    """A known well, and three unknown waves of 1e-6 to 1e-2 hartree.

    These change the density by 3 to 300 times as much as its noise does, in X.
    """
    draw = np.random.default_rng([dimension, seed])
    electrons, mesh, g_cut = _MODELS[dimension]
    side, size = draw.uniform(3.5, 6), 10 ** draw.uniform(-6, -2)
    well = Gaussian(center=draw.uniform(0, side, dimension).tolist(), depth=draw.uniform(0.5, 2), width=1.0)
    reach = 4 - dimension
    waves = [[draw.integers(1, reach + 1), *draw.integers(-1, 2, dimension - 1)] for _ in range(3)]
    unknown = Fourier([{"m": m, "cos": size * draw.normal(), "sin": size * draw.normal()} for m in waves])
    whole, basis = (
        PlaneWaveBasis(
            System(lattice=side * np.eye(dimension), electrons=electrons, potential=terms, strength=0.0),
            n_bvk=mesh,
            g_cut=g_cut,
            backend="numpy",
        )
        for terms in ([well, unknown], well)
    )
    clean, without = (
        basis.fields.adopt(minimise(each, lambda_h=0, lambda_x=0, tolerance=1e-12).density)
        for each in (whole, basis)
    )
    of_unit_noise = np.sqrt(
        side**dimension * np.sum(1 / (1 + basis.fields.g_squared)) / clean.sample()[1].size
    )
    error = (clean - without).norm("X") / 10 ** draw.uniform(0.5, 2.5) / of_unit_noise
    signal = basis.fields.adopt(whole.v_ext) - basis.v_ext
    return NoisyDensity.of(basis, clean, signal, error, seed, aufbau="local")  # as `minimise` fills them
