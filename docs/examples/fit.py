"""Fit κ and μ of PBE's exchange to the potentials and energies of a set: python fit.py train.h5"""

import sys

import h5py
import numpy as np
from pyscf.dft import libxc
from scipy.optimize import least_squares

STEP = 1e-20  # of a complex-step derivative
ENERGY_SCALE = 1e-3  # hartree: a misfit of the energy that counts as much as one band of the potential


def exchange(rho, sigma, kappa, mu):
    s_squared = sigma / (4 * (3 * np.pi**2) ** (2 / 3) * rho ** (8 / 3))
    enhancement = 1 + kappa - kappa / (1 + mu * s_squared / kappa)
    return -0.75 * (3 / np.pi) ** (1 / 3) * rho ** (4 / 3) * enhancement


class Structure:
    def __init__(self, group):
        self.data = {name: each[()] for name, each in group.items()}
        self.shape = tuple(self.data["shape"])
        indices = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self.shape), indexing="ij")
        self.g = 2 * np.pi * np.stack(indices, axis=-1) @ np.linalg.inv(self.data["lattice"]).T
        self.correlation = libxc.eval_xc(",pbe", np.vstack([self.data["rho"], self.data["gradient"].T]))

    def energy_misfit(self, parameters):
        rho = self.data["rho"]
        density = exchange(rho, self.data["sigma"], *parameters) + rho * self.correlation[0]
        return self.data["weights"] @ density - self.data["energy_xc"]

    def potential_misfit(self, parameters):
        """Of the long waves, in units of the band, and weighted so that its squares sum to their mean."""
        rho, sigma = self.data["rho"], self.data["sigma"]
        by_rho = self.correlation[1][0] + exchange(rho + 1j * STEP, sigma, *parameters).imag / STEP
        by_sigma = self.correlation[1][1] + exchange(rho, sigma + 1j * STEP, *parameters).imag / STEP
        flux = (2 * by_sigma[:, None] * self.data["gradient"]).reshape(*self.shape, 3)
        apart = np.fft.fftn((by_rho - self.data["v_xc"]).reshape(self.shape))
        apart -= (1j * self.g * np.fft.fftn(flux, axes=(0, 1, 2))).sum(axis=-1)
        apart = np.fft.ifftn(apart * ((self.g**2).sum(axis=-1) / 2 < self.data["e_cut"])).real.ravel()
        band = self.data["v_xc_band"]
        return np.sqrt(rho / rho.sum()) * (apart - np.average(apart, weights=rho / band**2)) / band


def misfits(parameters, structures):
    energies = np.array([each.energy_misfit(parameters) for each in structures])
    # Only differences between structures count, as a constant changes no prediction.
    potentials = np.concatenate([each.potential_misfit(parameters) for each in structures])
    return potentials, energies - energies.mean()


def residuals(parameters, structures):
    potentials, energies = misfits(parameters, structures)
    return np.concatenate([potentials, energies / ENERGY_SCALE])


with h5py.File(sys.argv[1]) as file:
    structures = [Structure(group) for group in file.values()]
training, held_out = structures[::2], structures[1::2]
pbe = 0.804, 0.21951
fitted = least_squares(residuals, pbe, args=(training,), bounds=(0.01, 10)).x
for name, parameters in (("PBE", pbe), ("fitted", fitted)):
    potentials, energies = misfits(parameters, held_out)
    bands = np.sqrt((potentials**2).sum() / len(held_out))
    print(f"{name}: κ = {parameters[0]:.3f}, μ = {parameters[1]:.3f}. On the structures held out,")
    print(f"  v_xc is off by {bands:.2f} bands, and E_xc's differences by {1e3 * energies.std():.2f} mHa")
