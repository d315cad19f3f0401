"""Crystals of atoms: symmetry, metals, our own DFT, and what is made of a result."""

import json
import re
import weakref
from dataclasses import replace

import ase.build
import ase.io
import numpy as np
import pytest
from crystals import DIAMOND, LOPSIDED, long_wave_error, lopsided, metal, silicon, solved_silicon
from scipy import ndimage
from support import FEATURES

import sable_hpc as sb
from sable_hpc.basis import settings
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.model.units import ANGSTROM, ELECTRONVOLT
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.scf import search
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.terms import exchange

SCREW = {  # selenium's three-fold screw axis
    "lattice": [[7.0, 0, 0], [-3.5, 3.5 * 3**0.5, 0], [0, 0, 8.0]],
    "system": {"atoms": [("Si", (0.3, 0, 1 / 3)), ("Si", (0, 0.3, 2 / 3)), ("Si", (-0.3, -0.3, 0))]},
}


@pytest.mark.parametrize(
    ("options", "operations"),
    [
        ({"n_bvk": 2}, 48),
        pytest.param({"n_bvk": 2, "shift": True}, 48, marks=pytest.mark.slow),
        ({"n_bvk": (3, 3, 1), **SCREW}, 6),
    ],
    ids=["glide", "shifted", "screw"],
)
def test_symmetry_changes_no_number(options, operations):
    found = []
    for symmetry in (True, False):
        basis = silicon(e_cut=3, symmetry=symmetry, **options)
        state = sb.kohn_sham(basis, temperature=0.02)
        result = sb.invert(basis, state, epsilon=1e-3, tolerance=1e-7)
        assert result.converged and len(result.basis.group) == (operations if symmetry else 1)
        found.append([state.energy.total, result.distance, result.vxc_norm, result.fermi_level])
    assert found[0] == pytest.approx(found[1], abs=2e-7)


def test_a_mesh_equals_a_supercell_in_a_left_handed_cell():
    small = sb.minimise(lopsided((3, 1, 1), e_cut=3), lambda_x=0)
    atoms = [
        ("Si", (each + np.array([i, 0, 0])) / [3, 1, 1])
        for each in small.basis.system.positions
        for i in range(3)
    ]
    large = sb.minimise(silicon(1, 3, LOPSIDED * [[3], [1], [1]], system={"atoms": atoms}), lambda_x=0)
    assert np.linalg.det(LOPSIDED) < 0
    assert large.energy.total == pytest.approx(3 * small.energy.total, abs=1e-8)


@pytest.mark.parametrize(("make", "functional"), [(silicon, "lda"), (lopsided, "pbe")])
def test_our_own_density_gives_back_its_own_potential(make, functional):
    state = sb.kohn_sham(make(), functional=functional)
    result = sb.invert(state.basis, state, guide="none")
    assert result.converged and "has converged" in result.scan.reason
    error = long_wave_error(result.v_s - state.v_local, result)
    assert error < 5e-4 and error < 2 * result.errors.total
    assert result.gap == pytest.approx(state.gap, abs=3e-5) and 1 < result.wavelength < 4
    same, other = sb.compare(result, functional), sb.compare(result, {"lda": "pbe", "pbe": "lda"}[functional])
    assert same.rms == pytest.approx(error, rel=0.1) and other.rms > 2e-3
    assert same.functional_gaps["gap"] == pytest.approx(state.gap, abs=1e-6)


@pytest.mark.parametrize("smearing", SMEARINGS)
def test_a_metal_comes_back_with_its_own_smearing(smearing):
    state = sb.kohn_sham(metal(), temperature=0.03, smearing=smearing)
    assert 2 * state.basis.k_weights @ state.occupations.sum(axis=1) == pytest.approx(3, abs=1e-10)
    result = sb.invert(state.basis, state, epsilon=1e-7)
    assert result.converged and result.gap == 0 and long_wave_error(result.v_s - state.v_local, result) < 1e-4
    assert any("not monotonic" in note for note in result.notes) != SMEARINGS[smearing].monotonic
    assert result.errors.solver.kind == ("bound" if SMEARINGS[smearing].monotonic else "estimate")


def test_a_wide_smearing_gets_the_bands_that_it_needs():
    state = sb.kohn_sham(metal(2), temperature=0.04)
    assert state.converged and state.bands.shape[1] > 3 * state.basis.band_count
    assert np.abs(state.occupations[:, -1]).max() < 1e-12


def test_a_density_without_the_crystals_symmetry_is_not_symmetrised():
    state = solved_silicon()[0]
    ripple = 1e-3 * np.cos(2 * np.pi * np.arange(24) / 24 + 0.3)[:, None, None]
    values = state.density.sample(24)[1]
    broken = sb.invert(state.basis, values + ripple, epsilon=1e-3)
    assert any("of the crystal's 48 operations" in note for note in broken.notes)
    assert broken.reference.sample(24)[1] == pytest.approx(values + ripple, abs=1e-12)
    printed = sb.invert(state.basis, values + 1e-5 * ripple, epsilon=1e-3)
    assert any("was symmetrised" in note for note in printed.notes) and len(printed.basis.group) == 48


def test_a_guide_leaves_less_for_the_penalty_to_find():
    state = solved_silicon()[0]
    plain, guided = (sb.invert(state.basis, state, epsilon=1e-2, guide=name) for name in ("none", "lda"))
    assert (
        guided.distance < 1e-4 * plain.distance and long_wave_error(guided.v_s - state.v_local, guided) < 1e-5
    )
    pair = sb.PlaneWaveBasis(
        sb.System(lattice=5, electrons=2, potential=lambda x: np.sin(0.4 * np.pi * x)), g_cut=12
    )
    assert sb.invert(pair, sb.hartree_fock(pair), epsilon=1.0, guide="fermi-amaldi").distance < 1e-8


@pytest.mark.slow
def test_a_density_of_fixed_bands_is_inverted_with_them():
    state = sb.kohn_sham(silicon(lattice=0.85 * DIAMOND))
    fixed, lowest = (sb.invert(state.basis, state, epsilon=1e-7, aufbau=each) for each in (None, "global"))
    assert state.gap == 0 and "bands overlap" in " ".join(fixed.notes)
    errors = [long_wave_error(each.v_s - state.v_local, fixed) for each in (fixed, lowest)]
    assert errors[0] < 1e-4 and errors[1] > 1e-2


def test_alpha_scales_the_local_part_alone():
    state, result = solved_silicon()
    bare = sb.invert(state.basis, state, epsilon=1e-8, alpha=0, xi=0)
    assert bare.converged and long_wave_error(bare.v_xc - result.v_xc, bare) < 1e-3


def test_an_earlier_result_serves_as_a_start():
    state, result = solved_silicon()
    cold, warm = (sb.kohn_sham(silicon(3), start=each) for each in (None, state))
    assert warm.energy.total == pytest.approx(cold.energy.total, abs=1e-9)
    again = sb.invert(state.basis, state, epsilon=result.epsilon, start=result, tolerance=3e-2)
    assert again.converged and again.iterations == 0  # at the automatic run's own tolerance
    assert sb.kohn_sham(state.basis, start=state).iterations <= 1


@pytest.mark.parametrize("unpaired", [None, 2])
def test_exchange_by_mutual_pairs_equals_the_plain_sum(unpaired, monkeypatch, device):
    model = sb.System(
        lattice=0.6 * LOPSIDED,
        electrons=4,
        unpaired=unpaired,
        potential=sb.Nucleus(center=[1, 0, 2], charge=4),
    )
    draw = np.random.default_rng(0)
    monkeypatch.setattr(exchange, "pays", lambda *_: True)
    for basis in (
        PlaneWaveBasis(model, n_bvk=(3, 1, 3), e_cut=4),
        lopsided(e_cut=3, system={"unpaired": unpaired}, symmetry=False, backend="cupy"),
    ):
        state = sb.minimise(basis, lambda_h=0, lambda_x=0)
        orbitals, term = Orbitals.from_stored(basis, state.orbitals), exchange.Exchange(basis)
        filled = basis.backend.to_device(draw.random((len(basis.k), 3)))
        plain = term.build(orbitals, filled)
        assert float(abs((term._on_own(orbitals, filled, plain) - plain(orbitals)).rows).max()) < 1e-8


def test_coulomb_exchange_is_the_same_with_symmetry():
    energies = [
        sb.hartree_fock(silicon((2, 2, 2), 2.5, symmetry=each), stability=False).energy.total
        for each in (True, False)
    ]
    assert energies[0] == pytest.approx(energies[1], abs=1e-8)
    with pytest.raises(sb.InputError, match="shift = false"):
        sb.hartree_fock(silicon(shift=True))


def bare_nucleus():
    """Its cusp is what a coarse grid misses most."""
    system = sb.System(
        lattice=0.4 * LOPSIDED, electrons=2, potential=sb.Nucleus(center=[0.3, 0.2, 0.1], charge=3)
    )
    return PlaneWaveBasis(system, n_bvk=(1, 1, 3), e_cut=190, matrix_free=True)


@pytest.mark.parametrize("make", [bare_nucleus, lambda: silicon(e_cut=4)])
def test_exchange_on_a_coarse_grid_changes_no_number(make, monkeypatch):
    basis, evaluate, grids = make(), exchange.Exchange.evaluate, []

    def counted(term, electrons):
        grids.append(term.basis.grid_shape)
        return evaluate(term, electrons)

    monkeypatch.setattr(exchange.Exchange, "evaluate", counted)
    spared = sb.hartree_fock(basis)
    whole = grids.count(basis.grid_shape)
    grids.clear()
    monkeypatch.setattr(MeanField, "coarse", None)
    plain = sb.hartree_fock(basis)
    assert spared.converged and spared.stability == plain.stability and whole < 0.75 * len(grids)
    assert spared.energy.total == pytest.approx(plain.energy.total, abs=1e-11)
    assert spared.gap == pytest.approx(plain.gap, abs=1e-8)
    assert (spared.density - plain.density).norm() < 1e-8


def test_starts_that_are_given_up_are_reported(monkeypatch):
    monkeypatch.setattr(search, "_SOFT", 1.0)
    monkeypatch.setattr(settings, "OF_SOLIDS", replace(settings.OF_SOLIDS, start_iterations=1))
    state = sb.hartree_fock(silicon(1, e_cut=3), tolerance=1e-7)
    assert state.converged and state.stability.endswith("6 start(s) were given up unconverged")


@pytest.mark.slow
def test_random_starts_that_end_in_one_minimum_are_not_called_others(monkeypatch):
    monkeypatch.setattr(search, "_SOFT", 1.0)
    state = sb.hartree_fock(silicon(e_cut=6), tolerance=1e-7)
    assert state.converged and state.stability.endswith("the lowest of 7 starts, and none ended elsewhere")


def test_an_inversion_holds_one_set_of_orbitals_while_it_makes_the_next(monkeypatch):
    state, solve, made, held = solved_silicon()[0], eigensolver.solve, [], []

    def counted(*arguments, **keys):
        held.append(sum(each() is not None for each in made))
        found = solve(*arguments, **keys)
        made.append(weakref.ref(found.orbitals))
        return found

    monkeypatch.setattr(eigensolver, "solve", counted)
    assert sb.invert(state.basis, state, guide="none").converged
    assert len(held) > 5 and max(held) == 1


def test_a_map_marks_every_atom_in_its_plane():
    basis = metal(n_bvk=1, e_cut=2)
    view = CrystalView(basis.system)
    view._half_width *= 1.4  # so that it holds atoms of distant cells
    picture = view.panels("v", {"v": basis.v_ext})[1]
    # The potential is the same at every atom, and nowhere else as deep.
    inner = np.s_[5:-5, 5:-5]
    wells = (picture.values == ndimage.minimum_filter(picture.values, 9))[inner]
    wells &= picture.values[inner] < picture.values.min() + 0.05 * np.ptp(picture.values)
    places = np.stack([picture.x[inner][wells], picture.y[inner][wells]], axis=1)
    apart = np.linalg.norm(places[:, None] - np.array([atom[:2] for atom in picture.atoms]), axis=2)
    assert len(places) > 8 and apart.min(axis=1).max() < 0.5


def test_ase_atoms_are_a_system():
    system = sb.System(atoms=ase.build.bulk("Si", a=10.26 / ANGSTROM), pseudopotentials="gth-lda")
    found = sb.kohn_sham(sb.PlaneWaveBasis(system, n_bvk=2, e_cut=5))
    assert system.lattice == pytest.approx(DIAMOND) and found.energy.total == pytest.approx(
        solved_silicon()[0].energy.total, abs=1e-9
    )


def test_what_cannot_fit_is_refused_before_it_is_allocated():
    with pytest.raises(sb.InputError, match="GB per rank"):
        sb.kohn_sham(silicon(3, 8, 11 * DIAMOND, system={"electrons": 400000}))


@pytest.fixture
def result_file(tmp_path):
    state, result = solved_silicon()
    sb.save(tmp_path / "si.h5", ground_state=state, inversions=[result])
    return tmp_path / "si.h5"


def test_the_npz_export_holds_what_the_manual_says(result_file, cli, tmp_path):
    assert cli("export", result_file, "-o", tmp_path / "si.npz", "--compare", "pbe").status == 0
    data, result = np.load(tmp_path / "si.npz"), solved_silicon()[1]
    waves = np.exp(2j * np.pi * data["m"] @ [0.1, 0.3, 0.7])
    assert data["v_xc"].shape == data["rho_ref"].shape == (1, len(waves)) and data["v_h"].shape == waves.shape
    assert data["v_s"][0] @ waves == pytest.approx(result.v_s([0.1, 0.3, 0.7] @ data["lattice"]))
    assert (data["v_s"] - data["v_ext"] - data["v_h"] - data["v_xc"])[
        0, data["m"].any(axis=1)
    ] == pytest.approx(0, abs=1e-12)
    assert data["weights"].sum() == pytest.approx(1) and data["levels"].shape == (1, len(data["k"]), 5)
    assert data["rms_pbe"] == pytest.approx(sb.compare(result, "pbe").rms)


@pytest.mark.parametrize("suffix", ["cube", "xsf"])
def test_a_grid_with_its_atoms_inverts_like_the_calculation(suffix, result_file, cli, tmp_path):
    grid, output, result = tmp_path / f"rho.{suffix}", tmp_path / "again.h5", solved_silicon()[1]
    assert cli("export", result_file, "-o", grid, "--field", "rho_ref").status == 0
    assert ase.io.read(grid).positions * ANGSTROM == pytest.approx(result.basis.system.positions @ DIAMOND)
    words = "invert", grid, "-o", output, "--pseudopotentials", "gth-lda"
    done = cli(*words)
    assert done.status == 2 and "--n-bvk" in done.err and "--e-cut" in done.err
    assert cli(*words, "--n-bvk", 2, "--e-cut", 5, "--epsilon", result.epsilon).status == 0
    (again,) = sb.load(output).inversions
    assert long_wave_error(again.v_xc - result.v_xc, again) < 1e-4 and again.errors.mesh.value > 0


def test_show_and_plot_speak_of_a_solid(result_file, cli, tmp_path):
    result, shown = solved_silicon()[1], cli("show", result_file).out
    gap, error = map(float, re.search(r"Kohn-Sham gap on the mesh, in eV: (\S+) ± ([\d.]+)", shown).groups())
    assert abs(gap - result.gap / ELECTRONVOLT) < error / 2 and "wavelength" in shown
    assert result.gap < result.direct_gap <= result.gamma_gap and max(map(len, shown.splitlines())) <= 80
    drawn = cli("plot", result_file, "-o", tmp_path, "--compare", "pbe").out
    assert all(f"{name}.png" in drawn for name in ("v_xc", "bands", "comparison"))
    structure = sb.bands(result, points=1)
    assert {"Γ", "X", "L"} <= set(structure.labels) and "(eV)" in (tmp_path / "bands.csv").read_text()
    at_gamma = structure.energies[structure.corners[structure.labels.index("Γ")]]
    assert at_gamma[4] - at_gamma[3] == pytest.approx(result.gamma_gap, abs=1e-5)


def test_a_case_reports_its_functionals_energy(cli, tmp_path):
    assert cli("run", FEATURES / "silicon.toml", "-o", tmp_path / "o.h5").status == 0
    energy = json.loads(cli("show", tmp_path / "o.h5", "--json").out)["reference"]["energy"]
    assert energy["ions"] == pytest.approx(-8.40046479, abs=1e-7)  # pw.x's Ewald contribution
    assert energy["total"] == pytest.approx(
        sb.kohn_sham(silicon(2, 3, shift=True), functional="pbe").energy.total, abs=1e-9
    )
