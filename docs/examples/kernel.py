"""The static kernel of a hot electron gas, from densities with noise like that of a Monte Carlo run.

Usage: python kernel.py M...    Each M is a wave, with q = M k_F / 2. LDA stands in for Monte Carlo, so
that the kernel is known. Each inversion is saved in gas-M.h5.
"""

import sys

import numpy as np

import sable_hpc as sb

RS, AMPLITUDE, NOISE = 2.0, 0.05, 0.003  # the noise at each point is relative to the mean density
density = 3 / (4 * np.pi * RS**3)
k_fermi = (3 * np.pi**2 * density) ** (1 / 3)
length = 4 * np.pi / k_fermi
side = (2 / density / length) ** 0.5
hot = {"temperature": k_fermi**2 / 2, "aufbau": "global"}


def lda_energy(rho):
    """Per volume, with the correlation of Perdew and Wang (Phys. Rev. B 45, 13244)."""
    rs = (3 / (4 * np.pi * rho)) ** (1 / 3)
    series = 7.5957 * rs**0.5 + 3.5876 * rs + 1.6382 * rs**1.5 + 0.49294 * rs**2
    correlation = -0.062182 * (1 + 0.2137 * rs) * np.log(1 + 1 / (0.062182 * series))
    return rho * (correlation - 0.75 * (3 * rho / np.pi) ** (1 / 3))


def perturbed_gas(m):
    push = sb.Fourier([{"m": [m, 0, 0], "cos": AMPLITUDE}])
    gas = sb.System(lattice=np.diag([length, side, side]), electrons=2, interaction="coulomb", potential=push)
    return sb.kohn_sham(sb.PlaneWaveBasis(gas, n_bvk=(1, 3, 3), e_cut=7), stability=False, **hot)


def noisy_inversion(state, seed):
    positions, values = state.density.sample((64, 8, 8))
    errors = np.full(values.size, NOISE * density)
    noisy = np.random.default_rng(seed).normal(values.ravel(), errors)
    table = np.column_stack([positions.reshape(-1, 3), noisy, errors])
    np.savetxt("gas.csv", table, delimiter=",", header="x,y,z,rho,error", comments="")
    measured = sb.read_field(
        "gas.csv", lattice=state.basis.system.lattice, column="rho", error_column="error"
    )
    return sb.invert(state.basis, measured, same_basis=True, **hot)


known = np.array([1, -2, 1]) @ lda_energy(density + np.array([-1e-4, 0, 1e-4])) / 1e-8
if __name__ == "__main__":
    print(f"LDA's kernel is {known:.3f} at every q")
    for m in map(int, sys.argv[1:]):
        result = noisy_inversion(perturbed_gas(m), seed=100 + m)
        result.save(f"gas-{m}.h5", overwrite=True)
        (found,) = sb.kernel(result)
        print(
            f"q = {found.q / k_fermi:.1f} k_F: f_xc = {found.f_xc:.3f} ± {found.f_xc_error:.3f}", flush=True
        )
