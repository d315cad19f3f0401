"""Projectors, augmentation charges and PAW's spheres, against what their tables say in real space."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from crystals import CORE, R, augmented
from scipy.integrate import quad

import sable_hpc as sb
from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.projectors import Projectors
from sable_hpc.model.harmonics import real_harmonics
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.one_centre import OneCentre

ATOM = np.array([0.1, 0.2, 0.35])
OFFSETS = np.array([[0.3, -0.2, 0.5], [-0.6, 0.1, 0.2], [0.1, 0.7, -0.4]])
LENGTHS = np.linalg.norm(OFFSETS, axis=1)
DIRECTIONS = OFFSETS / LENGTHS[:, None]


@cache
def box():
    system = sb.System(lattice=5.5 * np.eye(3), atoms=[("Al", ATOM)], pseudopotentials={"Al": augmented()})
    return sb.PlaneWaveBasis(system, n_bvk=(3, 1, 1), e_cut=40, backend="numpy", symmetry=False)


def test_a_projector_is_its_radial_table_times_its_harmonic():
    basis = box()
    block = int(np.abs(basis.k_fractional).sum(axis=1).argmax())
    momenta = (basis.k_fractional[block] + basis.m) @ basis.system.cell.reciprocal
    waves = np.exp(1j * momenta @ (5.5 * ATOM + OFFSETS).T) / 5.5**1.5
    found = Projectors.of(basis).vectors(slice(None))[block] @ waves
    assert found[0] == pytest.approx(np.exp(-2 * LENGTHS**2) / np.sqrt(4 * np.pi), abs=1e-3)
    p_waves = LENGTHS * np.exp(-1.5 * LENGTHS**2) * real_harmonics(1, DIRECTIONS)
    assert found[2:] == pytest.approx(p_waves, abs=1e-3)


def test_an_augmentation_charge_is_its_radial_table_times_both_harmonics():
    basis, occupancies = box(), np.zeros((1, 1, 5, 5))
    occupancies[0, 0, 0, 3] = occupancies[0, 0, 3, 0] = 0.5
    found = basis.field(Augmentation.of(basis).density([occupancies])[0])(5.5 * ATOM + OFFSETS)
    radial = LENGTHS * np.exp(-3 * LENGTHS**2)
    assert found == pytest.approx(radial * real_harmonics(1, DIRECTIONS)[1] / np.sqrt(4 * np.pi), abs=1e-5)


def sphere(all_electron, core):
    """A data set whose smooth side is empty."""
    data = augmented(paw=True)
    waves = replace(data.partial_waves, all_electron=all_electron, smooth=0 * all_electron, core=core)
    return replace(data, partial_waves=waves, augmentation=0 * data.augmentation, core=0 * core)


def test_the_hartree_energy_of_a_sphere_is_that_of_a_gaussian_p_orbital():
    """For r exp(-a r²) Y_1m, Slater's integrals give J = F⁰ + 4 F² / 25 = (49 / 30) √(a / π)."""
    exponent = 1.5
    radial = R**2 * np.exp(-exponent * R**2)
    radial /= np.sqrt(np.trapezoid(radial**2, R))

    def nothing(xp, rho, sigma):
        return 0 * rho[0], 0 * rho, 0 * sigma

    occupancies = np.zeros((1, 5, 5))
    occupancies[0, 3, 3] = 1
    energy = OneCentre(sphere(np.array([0 * R, 0 * R, radial]), 0 * R), nothing).at(occupancies)[0]
    assert energy == pytest.approx(49 / 30 * np.sqrt(exponent / np.pi) / 2, rel=1e-5)


def test_the_exchange_energy_of_a_sphere_is_slaters_of_its_core():
    energy = OneCentre(sphere(np.zeros((3, len(R))), CORE), functional_named("lda_x")).at(
        np.zeros((1, 5, 5))
    )[0]
    exact = quad(
        lambda r: -3 * np.pi * (3 / np.pi) ** (1 / 3) * r**2 * (0.2 * np.exp(-2 * r**2)) ** (4 / 3), 0, 8
    )
    assert energy == pytest.approx(exact[0], rel=1e-6)
