"""Parts of the energy whose values other programs, or a quadrature of their definitions, have given."""

import numpy as np
import pytest
from crystals import CORE, DIAMOND, LOCAL, R, augmented, upf_2

import sable_hpc as sb
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.projectors import Projectors
from sable_hpc.io.codes.upf import read_upf
from sable_hpc.model.functionals import LDA, LDA_X
from sable_hpc.model.lattice import Lattice
from sable_hpc.terms.ewald import ewald_energy
from sable_hpc.terms.paw import SelfConsistentSpheres, _symmetrised
from sable_hpc.terms.term import Electrons
from sable_hpc.terms.xc import ExchangeCorrelation


def box(side, own, e_cut):
    system = sb.System(lattice=side * np.eye(3), atoms=[("Al", (0.1, 0.2, 0))], pseudopotentials={"Al": own})
    return sb.PlaneWaveBasis(system, e_cut=e_cut, backend="numpy")


def test_the_functional_sees_the_core():
    basis = box(6.0, read_upf(upf_2()), 10)
    uniform = basis.vector(basis.fields.constant(0.01))

    def slater(rho):
        return -0.75 * (3 / np.pi) ** (1 / 3) * rho ** (4 / 3)

    exact = 6.0**3 * slater(0.01) + np.trapezoid(4 * np.pi * R**2 * (slater(CORE + 0.01) - slater(0.01)), R)
    assert ExchangeCorrelation(basis, LDA_X).at(uniform)[0] == pytest.approx(exact, rel=1e-5)


def test_the_mean_of_the_local_potential_is_that_of_its_part_beyond_coulombs():
    exact = np.trapezoid(4 * np.pi * R * (R * LOCAL + 3), R) / 6.0**3
    assert box(6.0, read_upf(upf_2()), 2).v_ext.mean == pytest.approx(exact, rel=1e-3)


def test_paws_occupancies_turn_with_the_atoms_that_a_rotation_exchanges():
    atoms = [("Al", np.roll([0.3, 0, 0], place)) for place in range(3)]
    system = sb.System(lattice=7 * np.eye(3), atoms=atoms, pseudopotentials={"Al": augmented(paw=True)})
    basis = sb.PlaneWaveBasis(system, e_cut=1, backend="numpy")
    # Each atom mixes its s orbital with the p orbital that points at the origin, which every operation keeps.
    directions = sb.model.harmonics.real_harmonics(1, np.eye(3)).T
    orbitals = np.concatenate([np.ones((3, 1)), np.zeros((3, 1)), directions], axis=1)
    matrices = (orbitals[:, :, None] * orbitals[:, None, :])[None]
    assert len(basis.group) == 6
    assert _symmetrised(basis, Projectors.of(basis).species[0], matrices) == pytest.approx(
        matrices, abs=1e-12
    )


def test_frozen_spheres_have_the_energy_of_their_occupancies_to_first_order():
    system = sb.System(
        lattice=0.74 * DIAMOND, atoms=[("Al", (0, 0, 0))], pseudopotentials={"Al": augmented(True)}
    )
    basis = sb.PlaneWaveBasis(system, e_cut=4, backend="numpy")
    state = sb.kohn_sham(basis, temperature=0.02, stability=False)
    rough = sb.invert(state, epsilon=1e-2)
    orbitals = overlap_power(-0.5, Orbitals.from_stored(rough.basis, rough.orbitals))
    exact = (
        SelfConsistentSpheres(rough.basis, LDA).evaluate(Electrons(orbitals, rough.occupations, None)).energy
    )
    assert abs(rough.energy.one_centre - exact) < 0.1 * abs(state.energy.one_centre - exact)


def test_the_kinetic_correlation_does_not_follow_epsilon():
    pytest.importorskip("pyscf")
    wells = [sb.Gaussian(center=center, depth=2.0, width=0.5) for center in (1.0, 2.6)]
    exact = sb.fci(
        sb.PlaneWaveBasis(sb.System(lattice=5.0, electrons=2, strength=3, potential=wells), g_cut=6)
    )
    rough, fine = (sb.invert(exact, epsilon=each) for each in (1e-4, 1e-8))
    assert abs(rough.correlation.T_s - fine.correlation.T_s) < 0.1 * abs(rough.lieb - fine.lieb)
    assert fine.decomposition.correlation == pytest.approx(fine.correlation.E_c, abs=1e-7)


def test_ewalds_sum_of_a_cubic_lattice_in_its_background_is_madelungs():
    energy = ewald_energy(Lattice(3.0 * np.eye(3)), np.zeros((1, 3)), np.array([2.0]))
    assert energy == pytest.approx(-2.837297479 * 4 / (2 * 3.0))
