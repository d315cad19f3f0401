"""Ultrasoft and PAW data sets, against finite differences and brute force, in a cell with no symmetry."""

import numpy as np
import pytest
from crystals import DIAMOND, LOPSIDED, augmented, long_wave_error
from scipy.linalg import eigh
from support import long

import sable_hpc as sb
from sable_hpc.basis.overlap_operator import OverlapOperator
from sable_hpc.basis.projectors import Projectors
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.one_centre import OneCentre
from sable_hpc.terms.low_rank import LowRank

SMEARED = {"temperature": 0.02, "smearing": "gaussian"}


def alloy(paw=False, lattice=0.9 * LOPSIDED, second=(0.29, 0.22, 0.26), n_bvk=(2, 1, 1), **options):
    atoms = [("Al", (0, 0, 0)), ("Si", second)]
    system = sb.System(lattice=lattice, atoms=atoms, pseudopotentials={"Al": augmented(paw), "Si": "gth-lda"})
    return sb.PlaneWaveBasis(system, n_bvk=n_bvk, e_cut=3.5, density_cut=30, **options)


def test_the_levels_are_those_of_the_generalised_eigenproblem():
    basis = alloy(backend="numpy")
    found = IndependentElectrons(basis).ground_state(basis.external, 0.02, None, 1e-9)
    inside = np.ix_(basis.mask[0], basis.mask[0])
    charges = LowRank(basis, Projectors.of(basis), OverlapOperator.of(basis).charges)
    overlap = np.eye(basis.size) + charges.matrices(np.arange(basis.size), slice(1))[0]
    levels = eigh(found.state.hamiltonian.matrices(basis.size, slice(1))[0][inside], overlap[inside])[0]
    assert np.abs(overlap - np.eye(basis.size)).max() > 1e-4
    assert found.state.energies[0, :4] == pytest.approx(levels[:4], abs=1e-10)
    assert basis.field(found.density).integral == pytest.approx(7, abs=1e-10)
    assert np.prod(basis.grid_shape) < 0.5 * basis.field_fft.points


def test_the_density_and_the_response_agree_with_finite_differences():
    basis = alloy(backend="numpy")
    electrons, step = IndependentElectrons(basis), 1e-4
    change = basis.varying * np.random.default_rng(1).standard_normal(len(basis.external)) / 40
    middle, up, down = (
        electrons.ground_state(basis.external + t * change, 0.02, None, 1e-11) for t in (0, step, -step)
    )
    assert (up.energy - down.energy) / (2 * step) == pytest.approx(
        basis.pair(middle.density, change), rel=1e-6
    )
    response = middle.response.apply(change, 1e-8)
    assert np.abs((down.density - up.density) / (2 * step) - response).max() < 1e-5 * np.abs(response).max()


@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_the_one_centre_matrix_is_the_derivative_of_its_energy(functional):
    sphere, draw = OneCentre(augmented(paw=True), functional_named(functional)), np.random.default_rng(0)
    root, change = draw.standard_normal((2, 2, 5, 5))
    occupancies, change = root @ root.swapaxes(1, 2) / 5, change + change.swapaxes(1, 2)
    slope = (sphere.at(occupancies + 1e-5 * change)[0] - sphere.at(occupancies - 1e-5 * change)[0]) / 2e-5
    assert (sphere.at(occupancies)[1] * change).sum() == pytest.approx(slope, rel=2e-3)


def test_symmetry_changes_no_number_of_paw():
    bases = (alloy(True, 0.9 * DIAMOND, (0.25,) * 3, 2, symmetry=each) for each in (True, False))
    reduced, whole = (sb.kohn_sham(basis, **SMEARED, stability=False) for basis in bases)
    assert len(reduced.basis.group) == 24 and reduced.energy.total == pytest.approx(
        whole.energy.total, abs=1e-7
    )
    assert reduced.basis.spheres.occupancies == pytest.approx(whole.basis.spheres.occupancies, abs=1e-5)


@pytest.mark.parametrize("backend", ["numpy", *long("cupy")])
@pytest.mark.slow
def test_our_own_paw_density_comes_back(backend, device, tmp_path):
    state = sb.kohn_sham(alloy(True, backend=backend), **SMEARED, stability=False)
    result = sb.invert(state.basis, state, epsilon=1e-8)
    assert result.converged and long_wave_error(result.v_s - state.v_local, result) < 1e-4
    sb.save(tmp_path / "out.h5", ground_state=state, inversions=[result])
    loaded = sb.load(tmp_path / "out.h5").inversions[0]
    assert sb.compare(loaded, "lda").functional_gaps["gap"] == pytest.approx(state.gap, abs=1e-6)
    with pytest.raises(sb.InputError, match="occupancies"):
        sb.invert(alloy(True), state.density)
