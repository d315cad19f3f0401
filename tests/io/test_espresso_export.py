"""Quantum ESPRESSO's programs and Wannier90 read our folder, and pw.x's levels are ours within our errors."""

import re
import shutil
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from crystals import silicon
from espresso import BOTH_PW, OLDER_PW, _run, crystal, needs_data_sets, needs_pw, plotted, run_input
from support import ROOT, execute, long

import sable_hpc as sb
from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [*needs_pw, needs_data_sets]
PAIR, FCC = ["Si 0 0 0", "Si 0.25 0.25 0.25"], "ibrav = 2, celldm(1) = 10.26"
TRICLINIC = "ibrav = 14, A = 4.0, B = 4.1, C = 3.9, cosAB = 0.48, cosAC = 0.51, cosBC = 0.53"
NICKEL = (
    "ibrav = 2, celldm(1) = 6.65, ecutwfc = 22, ecutrho = 150, nbnd = {}, starting_magnetization(1) = 0.5"
)
NICKEL += ", occupations = 'smearing', degauss = 0.03, {}"
INPUTS = {
    "silicon": crystal(f"{FCC}, ecutwfc = 17", {"Si": "Si.pz-vbc.UPF"}, PAIR, "4 4 4 0 0 0"),
    "no symmetry": crystal(
        f"{TRICLINIC}, ecutwfc = 20",
        {"Al": "Al.pz-vbc.UPF", "As": "As.pz-bhs.UPF"},
        ["Al 0.01 0 0.02", "As 0.26 0.23 0.27"],
        "2 3 2 0 0 0",
    ),
    "ultrasoft magnet": crystal(
        NICKEL.format(9, "nspin = 2"), {"Ni": "Ni.pz-nd-rrkjus.UPF"}, ["Ni 0 0 0"], "3 3 3 0 0 0"
    ),
    "ultrasoft": crystal(
        f"{FCC}, ecutwfc = 17, ecutrho = 130", {"Si": "Si.pbe-nl-rrkjus_psl.1.0.0.UPF"}, PAIR, "2 2 2 0 0 0"
    ),
    "paw": crystal(
        "ibrav = 2, celldm(1) = 6.74, ecutwfc = 30, ecutrho = 200",
        {"C": "C.pbe-n-kjpaw_psl.0.1.UPF"},
        ["C 0 0 0", "C 0.25 0.25 0.25"],
        "2 2 2 0 0 0",
    ),
    "spin-orbit": crystal(
        f"{FCC}, ecutwfc = 15, noncolin = .true., lspinorb = .true.", {"Si": "Si_r.upf"}, PAIR, "2 2 2 0 0 0"
    ),
    "non-collinear": crystal(
        NICKEL.format(18, "noncolin = .true., angle1(1) = 60, angle2(1) = 30"),
        {"Ni": "Ni.pz-nd-rrkjus.UPF"},
        ["Ni 0 0 0"],
        "3 3 3 0 0 0",
    ),
}


@cache
def inverted(name):
    """With a guide that is not the density's functional."""
    save = run_input(INPUTS[name])[0]
    return save, sb.invert(sb.read_calculation(save), guide="lda" if "pbe" in INPUTS[name] else "pbe")


def post(program, name, save, text):
    done = _run(
        Path(program).with_name(name), text.format(f"prefix = '{save.stem}', outdir = '.'"), save.parent
    )
    assert done.returncode == 0 and "JOB DONE" in done.stdout, done.stdout[-2000:]
    return done.stdout


def loewdin_charges(save, program=OLDER_PW):
    text = post(program, "projwfc.x", save, "&projwfc\n {}, DeltaE = 1\n/\n").partition("Lowdin Charges")[2]
    return np.array(re.findall(r"(?:total charge|polarization) =\s*([-\d.]+)", text), float)


def of_orbitals(save, program):
    """The density of an insulator's orbitals, as pp.x sums them. `plotted` takes its unit for rydberg."""
    return 2 * plotted(save, "10, emin = -200", program)


@pytest.mark.parametrize("program", BOTH_PW)
@pytest.mark.parametrize(
    "name", ["no symmetry", "ultrasoft magnet", *long("ultrasoft", "paw", "spin-orbit", "non-collinear")]
)
def test_the_density_and_loewdins_charges_are_those_of_pw_xs_own_run(name, program, tmp_path):
    (save, result), ours = inverted(name), tmp_path / "ks.save"
    result.export(ours)
    density = 2 * plotted(save, 0)
    assert density.shape == result.source_grid
    assert np.abs(2 * plotted(ours, 0, program) - density).max() < 1e-4
    assert result.temperature or np.abs(of_orbitals(ours, program) - density).max() < 1e-4
    theirs, found = loewdin_charges(save), loewdin_charges(ours, program)
    assert theirs.size and np.unique(found) == pytest.approx(np.unique(theirs), abs=3e-4)
    assert (ours / "vxc.dat").exists() == (name != "paw")


@pytest.mark.parametrize("program", BOTH_PW)
def test_a_nearly_cubic_cell_with_pseudopotentials_of_another_format(program, tmp_path):
    """Its shells of G are split by about the tolerance with which pw.x sorts them."""
    lattice = 5.13 * (1 - np.eye(3)) + 2e-9 * np.array([[3, 0, -1], [0, 1, 2], [-2, 0, 0]])
    state = sb.kohn_sham(silicon(3, 5, lattice), stability=False)
    state.export(save := tmp_path / "ks.save", bands=4)
    found = of_orbitals(save, program)
    assert np.abs(found - state.density.sample(found.shape)[1]).max() < 1e-6
    assert 3.9 < loewdin_charges(save, program)[0] < 4


def vxc_table(path):
    rows = [line.split() for line in path.read_text().splitlines()]
    return [row[:-2] for row in rows], np.array([row[-2:] for row in rows], float)


def test_the_matrix_elements_are_pw2bgws_and_no_program_passes_off_a_functional(tmp_path):
    sb.kohn_sham(silicon(2, 5), stability=False).export(save := tmp_path / "ks.save", mesh=(3, 1, 2), bands=5)
    flags = (
        "vxc_flag = .true., vxc_diag_nmin = 1, vxc_diag_nmax = 5, vxc_offdiag_nmin = 1, vxc_offdiag_nmax = 5"
    )
    text = f"&input_pw2bgw\n {{}}, real_or_complex = 2, {flags}\n/\n"
    post(OLDER_PW, "pw2bgw.x", save, text)
    (labels, ours), (their_labels, none) = vxc_table(save / "vxc.dat"), vxc_table(tmp_path / "vxc.dat")
    assert (
        np.abs(np.array(np.concatenate(labels), float) - np.array(np.concatenate(their_labels), float)).max()
        == 0
    )
    assert not none[[len(each) < 3 or "." not in each[0] for each in labels]].any()
    phonons = _run("ph.x", "title\n&inputph\n prefix = 'ks', outdir = '.'\n/\n0 0 0\n", tmp_path)
    assert phonons.returncode and "not available" in phonons.stdout
    schema = save / "data-file-schema.xml"
    schema.write_text(schema.read_text().replace("NOX-NOC", "PW"))
    post(OLDER_PW, "pw2bgw.x", save, text)
    assert vxc_table(tmp_path / "vxc.dat")[1] == pytest.approx(ours, abs=2e-3)


def later_run(name, cards, tmp_path, calculation="bands"):
    """The folder of a run of pw.x in its own potential, and its levels (k, band)."""
    save = shutil.copytree(inverted(name)[0], tmp_path / "pw.save", dirs_exist_ok=True)
    text = INPUTS[name].partition("K_POINTS")[0].replace("prefix", f"calculation = '{calculation}', prefix")
    text = text.replace("nat =", "nbnd = 9, nat =").replace("conv_thr", "diago_full_acc = .true., conv_thr")
    _run(OLDER_PW, f"{text}K_POINTS {cards}", tmp_path).check_returncode()
    levels = re.findall(r"<eigenvalues[^>]*>([^<]*)", (save / "data-file-schema.xml").read_text())
    return save, np.array([each.split() for each in levels], float)


def levels_at(name, k, tmp_path):
    return later_run(
        name, f"crystal\n{len(k)}\n" + "".join("{} {} {} 1\n".format(*each) for each in k), tmp_path
    )[1]


@pytest.mark.parametrize("name", ["silicon", *long("no symmetry", "ultrasoft")])
def test_bands_widths_and_masses_are_pw_xs_within_their_errors(name, tmp_path):
    result = inverted(name)[1]
    ours, masses = sb.bands(result, points=2), sb.effective_masses(result)
    theirs = levels_at(name, [*ours.k, result.band_edges.valence], tmp_path)
    theirs = theirs[:-1, :6] - theirs[-1, 3]
    assert (np.abs(ours.energies - ours.valence_top - theirs) <= ours.errors + 1e-9).mean() > 0.9
    assert ours.errors.max() < 2e-3
    widths = sb.band_widths(result)
    assert abs(widths[0].bottom - theirs.min()) < widths[0].error < 2e-3 and widths[-1].last == 3
    # So short a step that hardly any wave crosses pw.x's cut-off.
    steps = 2e-4 * np.array([each.direction for each in masses]) @ result.basis.system.lattice.T / (2 * np.pi)
    k = np.array([each.k for each in masses])
    around = levels_at(name, [*k, *(k + steps), *(k - steps)], tmp_path).reshape(3, len(k), -1)
    curvatures = (np.array([-2, 1, 1]) @ around.swapaxes(0, 1))[range(len(k)), [each.band for each in masses]]
    for mass, curvature in zip(masses, curvatures / 4e-8, strict=True):
        assert abs(mass.value - 1 / curvature) < mass.error < 0.05 * abs(mass.value)


def test_the_density_of_states_is_dos_xs_within_its_error(tmp_path):
    result = inverted("silicon")[1]
    save, levels = later_run("silicon", "automatic\n6 6 6 0 0 0\n", tmp_path, "nscf")
    post(
        OLDER_PW,
        "dos.x",
        save,
        "&dos\n {}, degauss = 0.02, ngauss = 0, Emin = -7, Emax = 9, DeltaE = 0.1\n/\n",
    )
    energies, theirs = np.loadtxt(tmp_path / "pw.dos", usecols=(0, 1)).T
    ours = sb.density_of_states(
        result, mesh=6, broadening=0.01, energies=energies * ELECTRONVOLT - levels[0, 3]
    )
    of_potential = np.sqrt(ours.errors**2 - ours.mesh_errors**2)[0] * ELECTRONVOLT
    printed = 5e-4 * theirs + 1e-6
    assert (np.abs(ours.values[0] * ELECTRONVOLT - theirs) <= of_potential + printed).mean() > 0.9
    assert of_potential.max() < 0.02 * theirs.max()


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("wannier90.x"), reason="needs Wannier90")
def test_wannier90_interpolates_our_bands(solids, tmp_path):
    basis = silicon(4, 12, system={"pseudopotentials": solids / "pseudos" / "pbe" / "Si.upf"})
    sb.invert(sb.kohn_sham(basis, functional="pbe", stability=False)).save(tmp_path / "si.h5")
    command = [sys.executable, ROOT / "docs" / "examples" / "wannier.py"]
    done = execute("si.h5", 12, command=command, cwd=tmp_path, environment=ONE_CORE)
    print(done.stdout, done.stderr)
    assert float(re.search(r"to (\S+) meV", done.stdout)[1]) < 10


@pytest.mark.long
@pytest.mark.parametrize("program", BOTH_PW)
def test_a_written_upf_file_gives_pw_x_our_spin_orbit_levels(program, tmp_path):
    whole = sb.read_calculation(inverted("spin-orbit")[0]).system.pseudopotentials["Si"]
    system = {"pseudopotentials": {"Si": replace(whole, packed_upf=None)}, "spin_orbit": True}
    state = sb.kohn_sham(silicon(2, 7.5, system=system), functional="pbe", stability=False)
    state.export(ours := tmp_path / "ks.save")
    assert 3.9 < loewdin_charges(ours, program)[0] < 4
    text = INPUTS["spin-orbit"].replace("Si_r.upf", "Si.upf").replace("nat =", "input_dft = 'pbe', nat =")
    assert run_input(text, ours, program=program)[1] == pytest.approx(state.energy.total, abs=2e-5)
