"""Inputs whose meaning is plain are read, and the others are refused with their true cause."""

import shutil

import numpy as np
import pytest
from crystals import DIAMOND, lopsided, psp8, solved_silicon
from support import CASES, FAULTS

import sable_hpc as sb
from sable_hpc.io.codes.pseudopotentials import read_pseudopotential
from sable_hpc.io.store.volume_text import cube_text
from sable_hpc.model.gth import gth_pseudopotential
from sable_hpc.model.units import ANGSTROM

HEAD = "Si\n14 4 010605 zatom,zion,pspdat\n{} 1 1 0 2001 0 pspcod\n"
GTH_FILES = {
    "14si.4.hgh": HEAD.format(3)
    + "0.44 -7.33610297 0 0 0 rloc\n0.42273813 5.90692831 3.25819622 0 rs\n"
    + "0.48427842 2.72701346 0 0\n0.1 0 0\n",
    "Si.gth": HEAD.format(10)
    + "0.44 1 -7.33610297\n2\n0.42273813 2 5.90692831 -1.26189397\n3.25819622\n"
    + "0.48427842 1 2.72701346\n0.1\n",
}


@pytest.mark.parametrize("name", GTH_FILES)
def test_hgh_and_gth_files_are_the_published_pseudopotential(name, tmp_path):
    (tmp_path / name).write_text(GTH_FILES[name])
    found = sb.System(lattice=DIAMOND, atoms=[("Si", (0, 0, 0))], pseudopotentials=tmp_path).pseudopotentials[
        "Si"
    ]
    expected = gth_pseudopotential("gth-lda", "Si")
    assert found.coupling == pytest.approx(expected.coupling, abs=1e-7) and np.array_equal(
        found.local, expected.local
    )


def test_the_spin_orbit_part_of_a_psp8_file_is_left_out(tmp_path):
    lines = psp8().replace("0 switch", "2 switch\n1 0 0 nprojso").splitlines()
    extra = ["1 0.3", *(f"{i + 1} {0.01 * i} 0.5" for i in range(801))]
    (tmp_path / "both.psp8").write_text("\n".join([*lines[:-801], *extra, *lines[-801:]]) + "\n")
    (tmp_path / "scalar.psp8").write_text(psp8())
    both, scalar = (read_pseudopotential(tmp_path / name) for name in ("both.psp8", "scalar.psp8"))
    assert np.array_equal(both.projectors, scalar.projectors) and np.array_equal(both.core, scalar.core)


@pytest.mark.parametrize(
    ("text", "cause"), [("<psml version='1.1'>", "PSML"), ("<qe_pp:pseudo >", "XML schema")]
)
def test_an_unread_format_is_named(text, cause, tmp_path):
    (tmp_path / "Si.upf").write_text(text)
    with pytest.raises(sb.InputError, match=cause):
        read_pseudopotential(tmp_path / "Si.upf")


@pytest.mark.parametrize(("factor", "cause"), [(-1, "mirrored"), (1 / ANGSTROM, "in ångström"), (1, None)])
def test_atoms_that_do_not_match_the_density_are_refused(factor, cause, cli, tmp_path):
    state = sb.kohn_sham(lopsided(1), stability=False)
    system = state.basis.system
    atoms = [("Si", factor * position) for position in system.positions]
    wrong = sb.System(lattice=system.lattice, atoms=atoms, pseudopotentials="gth-lda")
    (tmp_path / "rho.cube").write_text(cube_text(state.density.sample()[1], wrong, "rho"))
    flags = (
        "--pseudopotentials",
        "gth-lda",
        "--n-bvk",
        1,
        "--e-cut",
        5,
        "--epsilon",
        0.1,
        "--electrons",
        "8.0",
    )
    done = cli("invert", tmp_path / "rho.cube", "-o", tmp_path / "out.h5", *flags)
    assert (
        done.status == 0
        if cause is None
        else "atoms do not match the density" in done.err and cause in done.err
    )


def test_a_table_in_fractions_is_read_and_its_unused_errors_are_named(tmp_path):
    values = solved_silicon()[0].density.sample(12)[1]
    columns = np.c_[np.indices(values.shape).reshape(3, -1).T / 12, values.ravel(), 0.01 * values.ravel()]
    np.savetxt(tmp_path / "rho.dat", columns, fmt="%.6f", header="x y z rho error")
    found = sb.read_field(tmp_path / "rho.dat", lattice=DIAMOND)
    assert found.values == pytest.approx(values, abs=1e-6) and "'error' was not used" in " ".join(found.notes)


def test_a_chg_by_another_name_and_with_a_padded_line_is_read(tmp_path):
    (tmp_path / "CHG_spin").write_text((FAULTS / "CHG").read_text().rstrip() + " 0.0 0.0\n")
    assert np.array_equal(sb.read_field(tmp_path / "CHG_spin").values, sb.read_field(FAULTS / "CHG").values)


def test_a_potential_without_an_energy_can_be_compared():
    pytest.importorskip("pyscf")
    state, result = solved_silicon()
    assert 0.01 < sb.compare(result, "gga_x_lb").rms < 0.3
    with pytest.raises(sb.InputError, match="no energy"):
        sb.kohn_sham(state.basis, functional="gga_x_lb")


def test_very_many_atoms_are_refused_before_their_symmetry_is_sought(monkeypatch):
    monkeypatch.setattr("sable_hpc.basis.symmetry.SpaceGroup.of", None)
    atoms = [("Si", position) for position in np.indices((30, 30, 30)).reshape(3, -1).T / 30]
    with pytest.raises(sb.InputError, match="orbitals alone"):
        sb.PlaneWaveBasis(
            sb.System(lattice=150 * np.eye(3), atoms=atoms, pseudopotentials="gth-lda"), e_cut=2
        )


def test_another_case_is_told_from_another_path(cli, tmp_path):
    flags = "-o", tmp_path / "out.h5", "--epsilon", 0.1
    copy = shutil.copy(FAULTS / "line-bohr.csv", tmp_path / "copy.csv")
    assert cli("invert", FAULTS / "line-bohr.csv", *flags).status == 0
    assert "1 of 1 inversions are done" in cli("invert", copy, *flags).err
    assert "system.gamma was 1.0, and is now 2.0" in cli("invert", copy, *flags, "--gamma", 2).err
    copy.write_text("# edited\n" + copy.read_text())
    assert "has changed" in cli("invert", copy, *flags).err


def test_figures_of_another_result_are_pointed_out(cli, tmp_path):
    sb.run(CASES / "ring.toml", tmp_path / "ring.h5")
    sb.save(tmp_path / "forward.h5", hartree_fock=sb.load(tmp_path / "ring.h5").hartree_fock)
    assert "warning" not in cli("plot", tmp_path / "ring.h5", "-o", tmp_path).err
    assert "v_xc.png from an earlier plot" in cli("plot", tmp_path / "forward.h5", "-o", tmp_path).err


def test_a_field_is_a_potential():
    first = sb.PlaneWaveBasis(
        sb.System(lattice=4, electrons=2, potential=lambda x: np.cos(np.pi * x / 2)), g_cut=4
    )
    second = sb.PlaneWaveBasis(sb.System(lattice=4, electrons=2, potential=[first.v_ext] * 2), g_cut=6)
    assert second.v_ext([0.0, 0.7]) == pytest.approx(2 * np.cos(np.pi * np.array([0.0, 0.7]) / 2))
    with pytest.raises(sb.InputError, match="not the system's"):
        sb.System(lattice=5, electrons=2, potential=first.v_ext)


@pytest.mark.slow
def test_the_interaction_that_is_assumed_for_a_grid_is_named(cli, tmp_path):
    def notes(*flags):
        words = (
            FAULTS / "box.cube",
            "-o",
            tmp_path / "out.h5",
            "--force",
            "--epsilon",
            1,
            "--e-cut",
            1,
            "--n-bvk",
            1,
        )
        assert cli("invert", *words, *flags).status == 0
        return " ".join(sb.load(tmp_path / "out.h5").inversions[0].notes)

    assert "assumed --interaction yukawa" in notes() and "yukawa" not in notes("--interaction", "coulomb")
