"""Spinors against collinear spins, exact degeneracies, finite differences, and their own symmetry."""

from functools import cache

import numpy as np
import pytest
from crystals import LOPSIDED, augmented
from scipy.spatial.transform import Rotation
from support import FEATURES

import sable_hpc as sb
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.spinors import PAULI, spin_rotation
from sable_hpc.solvers.linear.eigensolver import solve
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.solvers.starts import atomic_density, random_potential
from sable_hpc.terms.term import Weights
from sable_hpc.terms.xc import ExchangeCorrelation

HEAVY = {"X": FEATURES / "heavy.upf"}
AXIS = np.array([2.0, -3.0, 6.0]) / 7
# Monoclinic about AXIS, along which a moment with spin-orbit coupling therefore rests.
WIDE = (
    np.array([[9.0, 1.0, 0], [3.0, 8.5, 0], [0, 0, 9.5]]) @ np.array([[3, 6, 2], [-6, 2, 3], [2, -3, 6]]) / 7
)
SMEARED = {"temperature": 0.02, "smearing": "gaussian", "stability": False}


def one_atom(moment, lattice=WIDE, pseudopotentials=HEAVY, n_bvk=(2, 1, 1), **keys):
    atoms = [{"element": next(iter(pseudopotentials)), "position": [0.1, 0, 0.2], "moment": moment}]
    system = sb.System(lattice=lattice, atoms=atoms, pseudopotentials=pseudopotentials, **keys)
    return sb.PlaneWaveBasis(system, n_bvk=n_bvk, e_cut=2.5, backend="numpy")


def triangle(symmetry=True, spin_orbit=False, mesh=2):
    """Three atoms whose moments lie at 120 degrees."""
    places = [0, 0, 0], [1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]
    angles = 2 * np.pi * np.arange(3) / 3
    atoms = [
        {"element": "X", "position": at, "moment": [np.cos(angle), np.sin(angle), 0]}
        for at, angle in zip(places, angles, strict=True)
    ]
    lattice = [[11.5, 0, 0], [-5.75, 11.5 * 0.75**0.5, 0], [0, 0, 6.5]]
    system = sb.System(lattice=lattice, atoms=atoms, pseudopotentials=HEAVY, spin_orbit=spin_orbit)
    return sb.PlaneWaveBasis(system, n_bvk=(mesh, mesh, 1), e_cut=1.5, symmetry=symmetry, backend="numpy")


@cache
def magnet():
    state = sb.kohn_sham(one_atom(AXIS, spin_orbit=True, electrons=4), **SMEARED)
    return state, sb.invert(state, guide="none", epsilon=1e-5)


def values(vector):
    return np.array([np.asarray(each) for each in vector])


@pytest.mark.parametrize(("functional", "is_ultrasoft"), [("pbe", False), ("lda", True)])
@pytest.mark.slow
def test_a_collinear_magnet_that_is_turned_gives_the_collinear_result_turned(functional, is_ultrasoft):
    own = {"Al": augmented()} if is_ultrasoft else HEAVY
    options = SMEARED | {"functional": functional, "temperature": 0.01}
    plain = sb.kohn_sham(
        one_atom(1.0, pseudopotentials=own, electrons=4 + 0.6 * is_ultrasoft), free_moment=True, **options
    )
    turned = sb.kohn_sham(one_atom(AXIS, pseudopotentials=own, electrons=4 + 0.6 * is_ultrasoft), **options)
    assert plain.moment > 0.3 and turned.moment == pytest.approx(plain.moment, abs=1e-6)
    assert turned.energy.total == pytest.approx(plain.energy.total, abs=1e-9)
    two, four = (sb.invert(each, epsilon=1e-6, guide="none") for each in (plain, turned))
    # Two spins keep their counts exactly, where the penalty holds the spinors' moment only to order ε.
    along = (field - share * two.v_spin for field, share in zip(four.b_xc, AXIS, strict=True))
    for apart in (two.v_xc - four.v_xc, *along):
        assert np.average(np.asarray(apart) ** 2, weights=plain.density) ** 0.5 < 0.1 * two.errors.total


def test_spin_orbit_coupling_splits_a_p_shell_and_keeps_time_reversal():
    basis = one_atom(0.0, 8.0 * np.eye(3), n_bvk=1, spin_orbit=True, electrons=4)
    state = sb.kohn_sham(basis, stability=False)
    levels = sb.bands(state, path=[[0, 0, 0]], points=1, empty=4).energies[0]
    assert np.flatnonzero(np.diff(levels) > 1e-6).tolist() == [1, 3]  # s, then j = 1/2 below j = 3/2
    result = sb.invert(state, guide="none", epsilon=1e-6)
    assert result.b_xc is None and result.gap == pytest.approx(state.gap, abs=2e-5)


@pytest.mark.parametrize("name", ["lda", "pbe"])
def test_the_field_is_the_derivative_of_the_energy(name):
    basis = triangle(symmetry=False, mesh=1)
    term, change = ExchangeCorrelation(basis, functional_named(name)), 1e-7 * random_potential(basis, 1)
    density = atomic_density(basis)
    basis.by_component(density)[3] = 0.1 * basis.by_component(density)[0]  # |m| has a kink where it vanishes
    slope = (term.at(density + change)[0] - term.at(density - change)[0]) / 2
    assert basis.pair(term.at(density)[1], change) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("spin_orbit", [False, True])
@pytest.mark.slow
def test_the_magnetic_space_group_changes_no_number(spin_orbit):
    """With exchange, which turns the spinors of each image."""
    bases = [triangle(symmetry, spin_orbit, mesh=2) for symmetry in (True, False)]
    assert len(bases[0].group) >= 6 and bases[0].group.reversals.any()
    assert len(bases[0].k_weights) < len(bases[1].k_weights) == len(bases[1].mesh.points)
    fields = [MeanField(basis, Weights(), temperature=0.02) for basis in bases]
    states = [
        solve(each.model.hamiltonian(each.initial_potential()), each.fill, None, 1e-8) for each in fields
    ]
    with_it, without = (
        field.evaluate(state.orbitals, state.filling.occupations)
        for field, state in zip(fields, states, strict=True)
    )
    assert with_it.energies == pytest.approx(without.energies, abs=1e-7)
    assert with_it.density == pytest.approx(without.density, abs=1e-9)


def test_the_local_field_comes_back_and_exerts_no_torque():
    state, result = magnet()
    assert result.converged and result.moment > 0.1
    space, inside = result.basis.fields, np.asarray(state.density) > 1e-3
    apart = (ours - true for ours, true in zip(result.b_xc, state.v_local_components.vector, strict=True))
    long_waves = values(space.field(each.coefficients * (space.g_squared <= 5)) for each in apart)
    errors, band = np.linalg.norm(long_waves, axis=0)[inside], result.b_xc_band.sample()[1][inside]
    assert np.mean(errors < band) > 0.9 and np.median(band) < 0.1 * np.abs(values(result.b_xc)).max()
    assert (
        np.mean((np.linalg.norm(values(result.torque), axis=0) < result.torque_band.sample()[1])[inside])
        > 0.9
    )


def test_a_result_goes_through_files_and_figures(cli, tmp_path):
    state, result = magnet()
    sb.save(tmp_path / "out.h5", state, result)
    (loaded,) = sb.load(tmp_path / "out.h5").inversions
    assert np.array_equal(values(loaded.b_xc), values(result.b_xc)) and loaded.basis.system.spin_orbit
    at_k = sb.bands(loaded, path=loaded.basis.k_fractional[:1], points=1).energies[0, :3]
    assert at_k == pytest.approx(result.bands[0, :3], abs=1e-7)
    assert cli("export", tmp_path / "out.h5", "-o", tmp_path / "out.npz").status == 0
    data, size = np.load(tmp_path / "out.npz"), len(result.basis.fields.m)
    assert [data[name].shape for name in ("v_s", "v_xc", "rho_ref")] == [(1, size)] * 3 and len(
        data["levels"]
    ) == 1
    grids = [
        np.array([result.basis.fields.field(each).sample(40)[1] for each in data[name]])
        for name in ("magnetisation_ref", "b_xc")
    ]
    cross = np.fft.fftn(np.cross(*grids, axis=0), axes=(1, 2, 3), norm="forward")[:, *data["m"].T]
    assert data["torque"] == pytest.approx(cross, abs=1e-14)
    assert cli("export", tmp_path / "out.h5", "-o", tmp_path / "b.cube", "--field", "b_xc_y").status == 0
    assert "moment" in cli("show", tmp_path / "out.h5").out
    again = sb.invert(
        state.basis,
        [state.density, *state.magnetisation_vector],
        epsilon=1e-5,
        start=loaded,
        temperature=0.02,
        smearing="gaussian",
        same_basis=True,
    )
    assert np.abs(values(again.b_xc) - values(result.b_xc)).max() < 1e-3


@pytest.mark.slow
def test_the_figures_are_drawn(cli, tmp_path):
    sb.save(tmp_path / "out.h5", *magnet())
    assert cli("plot", tmp_path / "out.h5", "-o", tmp_path, "--compare", "pbe").status == 0
    assert (tmp_path / "spins.png").stat().st_size > 10_000 and (tmp_path / "bands.png").exists()


@pytest.mark.parametrize(("electrons", "moment"), [(5, 3), (1, 1)])
def test_what_a_gapped_collinear_state_leaves_open_is_said(electrons, moment):
    state = sb.kohn_sham(one_atom(AXIS, n_bvk=1, electrons=electrons), stability=False)
    result = sb.invert(state, guide="lda_x", epsilon=1e-5)
    assert state.moment == pytest.approx(moment) and "does not determine the mean of b_xc" in " ".join(
        result.notes
    )
    assert abs(result.gap - state.gap) < result.gap_error and "mean of b_xc" not in " ".join(
        magnet()[1].notes
    )


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: one_atom(AXIS, unpaired=1), "leave out unpaired"),
        (lambda: one_atom([1, 0]), "three Cartesian"),
        (lambda: one_atom(AXIS, non_collinear=False), "needs non_collinear"),
        (lambda: one_atom(AXIS, pseudopotentials={"Al": augmented(paw=True)}), "PAW"),
        (lambda: one_atom(0.0, LOPSIDED, {"Si": "gth-lda"}, spin_orbit=True), "fully relativistic"),
        (lambda: sb.oep(one_atom(AXIS)), "OEP"),
        (lambda: sb.fci(one_atom(AXIS)), "FCI"),
        (lambda: sb.hartree_fock(one_atom(0.0, spin_orbit=True)), "whole bands"),
        (lambda: sb.invert(one_atom(0.0), magnet()[0]), "needs non_collinear"),
    ],
)
def test_what_is_left_out_is_refused_by_name(attempt, cause):
    with pytest.raises(sb.InputError, match=cause):
        attempt()


def test_a_spin_turns_with_space():
    rotation, axis = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix(), np.array([0.2, 0.9, -0.4])
    turn = spin_rotation(rotation)
    turned = turn @ np.tensordot(axis, PAULI[1:], 1) @ turn.conj().T
    assert turned == pytest.approx(np.tensordot(rotation @ axis, PAULI[1:], 1))
