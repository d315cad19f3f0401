"""Embedding with atoms: against fragments that are solved again from nothing, and against other programs."""

import re
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from espresso import crystal, needs_data_sets, needs_pw, run_input
from support import FEATURES, ROOT

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread

pytestmark = pytest.mark.slow
FACES = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])


def needs(marks):
    def decorate(test):
        for mark in marks:
            test = mark(test)
        return test

    return decorate


with_pw = needs([*needs_pw, needs_data_sets])


def solved_again(result, folder):
    """Each fragment by the ordinary self-consistent solver, from free atoms, in the exported potential."""
    result.export(folder / "v.npz")
    file, basis, states = np.load(folder / "v.npz"), result.basis, []
    assert (file["m"] == result.v_emb.m).all() and file["v_emb"].shape == (1, len(file["m"]))
    for place, electrons in enumerate(file["electrons"]):
        atoms = [basis.system.atoms[each] for each in np.flatnonzero(file["fragment_of_atom"] == place)]
        system = sb.System(
            lattice=file["lattice"],
            atoms=atoms,
            pseudopotentials=basis.system.pseudopotentials,
            electrons=electrons,
            potential=replace(result.v_emb, coefficients=file["v_emb"][0]),
        )
        own = sb.PlaneWaveBasis(
            system,
            e_cut=basis.e_cut,
            density_cut=basis.density_cut,
            n_bvk=basis.n_bvk,
            shift=basis.shift,
            symmetry=False,
            _mesh=basis.mesh,
        )
        smearing = {"temperature": float(file["temperature"]), "smearing": str(file["smearing"])}
        states.append(
            sb.kohn_sham(own, functional=str(file["functional"]), **smearing, tolerance=1e-6, stability=False)
        )
        assert states[-1].converged
    return states


def assert_holds(result, folder, misplaced, rms):
    assert result.converged
    states = solved_again(result, folder)
    misfit = np.abs(np.asarray(sum(each.density for each in states) - result.reference))
    found = misfit.mean() / result.reference.mean
    assert found < misplaced and result.misplaced == pytest.approx(found, rel=0.02)
    assert weighted_spread(result.v_emb, result.reference) < rms
    assert [each.energy for each in result.fragments] == pytest.approx(
        [each.value for each in states], abs=1e-5
    )
    for fragment, state in zip(result.fragments, states, strict=True):
        assert fragment.fermi_levels[0] == pytest.approx(state.fermi_level, abs=1e-3)


@cache
def aluminium(solids, cut=12):
    text = (solids / "espresso" / "al-cluster.in").read_text().replace("ecutwfc = 12", f"ecutwfc = {cut}")
    return sb.embed(sb.read_calculation(run_input(text)[0]), fragments=[[0, 1, 2]])


@cache
def diamond(element, side, file, cuts):
    positions = [f"{element} {x} {y} {z}" for each in FACES for x, y, z in (each, each + 0.25)]
    text = crystal(f"ibrav = 1, celldm(1) = {side}, {cuts}", {element: file}, positions, "2 2 2 1 1 1")
    return sb.embed(sb.read_calculation(run_input(text)[0]), fragments=[[0, 1]])


@with_pw
def test_a_cluster_in_a_metal(solids, tmp_path):
    result = aluminium(solids)
    assert_holds(result, tmp_path, misplaced=0.002, rms=0.08)
    assert result.misplaced_without == pytest.approx(0.063, abs=0.001)
    assert result.eigensolves < 2 * result.iterations + 5  # no step holds a whole self-consistent run


@with_pw
@pytest.mark.long
@pytest.mark.parametrize(
    "solid",
    [
        ("Si", 10.26, "Si.pz-vbc.UPF", "ecutwfc = 14"),
        ("C", 6.74, "C.pbe-rrkjus.UPF", "ecutwfc = 25, ecutrho = 200"),
    ],
    ids=["silicon", "ultrasoft diamond"],
)
def test_a_cluster_that_cuts_covalent_bonds(solid, tmp_path):
    result = diamond(*solid)
    assert len(result.basis.group) == 12
    assert_holds(result, tmp_path, misplaced=0.004, rms=0.15)


@with_pw
@pytest.mark.long
def test_two_cut_offs_agree_within_the_band(solids):
    low, high = aluminium(solids), aluminium(solids, 24)
    apart, weights = np.asarray(high.v_emb - low.v_emb), np.asarray(high.reference)
    apart = np.abs(apart - np.average(apart, weights=weights))
    assert np.mean(apart < low.v_emb_band.sample(apart.shape)[1]) > 0.9
    assert low.epsilon == high.epsilon and high.v_emb_error < low.v_emb_error < 4 * weighted_spread(
        high.v_emb - low.v_emb, high.reference
    )


@cache
def magnesium(side, e_cut, apart=6.5):
    """Two atoms in a box, of which the first lies on its corner."""
    pytest.importorskip("pyscf")
    atoms = [("Mg", [0.0, 0.0, 0.0]), ("Mg", np.array([0.48, 0.6, 0.64]) * apart / side)]
    system = sb.System(lattice=side * np.eye(3), atoms=atoms, pseudopotentials="gth-pade-q2")
    whole = sb.kohn_sham(sb.PlaneWaveBasis(system, e_cut=e_cut), tolerance=1e-7, stability=False)
    return sb.embed(whole, [[0]])


@pytest.mark.long
def test_the_potential_vanishes_for_atoms_far_apart():
    far = magnesium(22, 2, apart=18)
    assert far.converged and np.abs(np.asarray(far.v_emb)).max() < 1e-3


@pytest.mark.long
def test_pyscf_with_the_matrix_gives_the_plane_wave_fragment():
    from pyscf import dft, gto

    result = magnesium(18, 10)
    shells = [
        [degree, [0.02 * 2.0**n, 1.0]] for degree, count in enumerate((9, 7, 6, 4)) for n in range(count)
    ]
    # The atom's tail has detail at the other nucleus, which needs orbitals there.
    atoms = [*result.cluster(), ("X", result.cluster(1)[0][1])]
    there = [[degree, [0.06 * 2.5**n, 1.0]] for degree, count in enumerate((4, 3, 2)) for n in range(count)]
    mol = gto.M(
        atom=atoms, unit="bohr", basis={"Mg": shells, "X": there}, pseudo={"Mg": "gth-pade-q2"}, verbose=0
    )
    system = sb.System(lattice=18 * np.eye(3), atoms=[("Mg", [0, 0, 0])], pseudopotentials="gth-pade-q2")
    fragment = result.fragments[0]
    bare = sb.kohn_sham(sb.PlaneWaveBasis(system, e_cut=10), tolerance=1e-6, stability=False)
    methods = [dft.RKS(mol, xc="lda,pw") for _ in range(2)]
    core = methods[0].get_hcore() + result.matrix(mol)
    methods[0].get_hcore = lambda *_: core
    for method in methods:
        method.run()
    grid = methods[0].grids
    points = grid.coords[is_near := np.linalg.norm(grid.coords, axis=1) < 9]
    embedded, free = (
        dft.numint.eval_rho(mol, mol.eval_gto("GTOval", points), each.make_rdm1()) for each in methods
    )
    misfit, of_bases = embedded - fragment.density(points), free - bare.density(points)
    shares = [grid.weights[is_near] @ np.abs(each) / 2 for each in (misfit, of_bases, embedded - free)]
    # A periodic potential has zero mean, and a molecule's vanishes far away.
    vacuum = (bare.v_ext + result.basis.hartree_potential(fragment.density))([9] * 3)
    assert methods[0].mo_energy[:2] + vacuum == pytest.approx(fragment.levels[0, 0, :2], abs=1e-3)
    # The free atom differs too, by the cut-off and the box.
    assert shares[0] < 1.5 * shares[1] < shares[2] / 5


def test_the_grid_for_openmolcas_integrates_to_the_matrix(tmp_path):
    gto = pytest.importorskip("pyscf.gto")
    result = sb.run(FEATURES / "other" / "embedding.toml", tmp_path / "out.h5").embedding
    mol = gto.M(atom=result.cluster(), unit="bohr", basis="aug-cc-pvdz", verbose=0)
    result.export(tmp_path / "v.molcas")
    rows = np.loadtxt(tmp_path / "v.molcas", skiprows=1)
    assert int((tmp_path / "v.molcas").read_text().partition("\n")[0]) == len(rows)
    values = mol.eval_gto("GTOval", rows[:, :3])
    assert values.T * (rows[:, 3] * rows[:, 4]) @ values == pytest.approx(result.matrix(mol), abs=1e-5)


@pytest.mark.long
def test_the_worked_example():
    pytest.importorskip("pyscf")
    script = ROOT / "docs" / "examples" / "adsorption.py"
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    numbers = re.findall(r"(-\d\.\d+)(?: ± \S+)? eV", printed)
    page = (ROOT / "docs" / "embedding.md").read_text().replace("−", "-")
    assert len(numbers) == 3 and all(f"{float(each):.2f}" in page for each in numbers)


@with_pw
@pytest.mark.long
def test_a_magnet_gives_its_cluster_whole_electrons_of_each_spin():
    keys = (
        "ibrav = 1, celldm(1) = 5.4, ecutwfc = 25, ecutrho = 200, nspin = 2, starting_magnetization(1) = 0.5"
    )
    keys += ", occupations = 'smearing', smearing = 'gaussian', degauss = 0.04"
    text = crystal(keys, {"Fe": "Fe.pz-nd-rrkjus.UPF"}, ["Fe 0 0 0", "Fe 0.5 0.5 0.5"])
    result = sb.embed(sb.read_calculation(run_input(text)[0]), [[0]])
    assert result.converged and result.fragments[0].moment == 2
    assert result.misplaced < 0.1 * result.misplaced_without


@with_pw
def test_paw_is_refused():
    text = crystal(
        "ibrav = 2, celldm(1) = 6.74, ecutwfc = 15",
        {"C": "C.pbe-n-kjpaw_psl.0.1.UPF"},
        ["C 0 0 0", "C 0.25 0.25 0.25"],
        "1 1 1 1 1 1",
    )
    with pytest.raises(sb.InputError, match="PAW data sets cannot be embedded"):
        sb.embed(sb.read_calculation(run_input(text)[0]), [[0]])


@with_pw
@pytest.mark.long
def test_epsilon_stops_where_a_low_cut_off_takes_over():
    """A smaller one fitted only basis-set oscillations, which moved an excitation of the water by 0.3 eV."""
    cell = np.array([7, 7, 11])
    places = [[0, 0, 0], [1.43, 1.11, 0], [-1.43, 1.11, 0], [0, -0.1, 5.4], [0, 0, 3.58], [0, 1.65, 5.95]]
    positions = [" ".join(map(str, [name, *at])) for name, at in zip("OHHOHH", places / cell, strict=True)]
    keys = "ibrav = 6, celldm(1) = 7, celldm(3) = 1.571428571429, ecutwfc = 16, ecutrho = 110"
    text = crystal(keys, {"O": "O.pz-rrkjus.UPF", "H": "H.pz-vbc.UPF"}, positions, "1 1 1 0 0 0")
    result = sb.embed(sb.read_calculation(run_input(text)[0]), [[0, 1, 2]])
    assert result.converged and result.epsilon == 1e-4 and result.v_emb_error < 1.5 * result.v_emb_rms
