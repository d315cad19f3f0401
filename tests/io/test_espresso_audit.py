"""Terms that pw.x has and we lack: each is reproduced, or what it spoils is withheld. Truth is pw.x's."""

import json
import re
import shutil
from dataclasses import replace

import pytest
from espresso import (
    BOTH_PW,
    NEWER_PW,
    fault_input,
    needs_data_sets,
    needs_newer_pw,
    needs_pw,
    own_xc_energy,
    run_input,
)

import sable_hpc as sb

pytestmark = [*needs_pw, needs_data_sets]
OF_ENERGY = {"decomposition.xc"}


def stated(save, tag):
    return float(re.findall(rf"<{tag}>([^<]+)", (save / "data-file-schema.xml").read_text())[-1])


def withheld(result):
    """But for a metal's gap."""
    return set(result.withheld) - ({"fundamental_gap"} if result.occupied_width else set())


def edited(save, folder, pattern, new):
    path = shutil.copytree(save, folder / save.name) / "data-file-schema.xml"
    text, count = re.subn(pattern, new, path.read_text(), flags=re.DOTALL)
    assert count
    path.write_text(text)
    return path.parent


@pytest.mark.parametrize("program", BOTH_PW)
def test_dispersion_is_a_part_of_its_own(program, solids):
    save = run_input(fault_input("d3"), solids / "pseudos" / "pbe", program=program)[0]
    result = sb.invert(sb.read_calculation(save))
    parts = result.decomposition
    assert parts.dispersion == pytest.approx(-0.009911, abs=2e-6) and not result.withheld
    assert abs(parts.xc - own_xc_energy(save)) < min(1e-5, parts.error)
    assert sb.score(result, ["pbe"])["pbe"].functional_driven == pytest.approx(0, abs=2e-5)


@pytest.mark.parametrize("program", BOTH_PW)
def test_other_occupations_withhold_only_the_xc_energy(program, solids, cli, tmp_path):
    tetrahedra = sb.read_calculation(run_input(fault_input("al-tetra"), program=program)[0])
    metal = sb.invert(tetrahedra, temperature=0.01)
    assert withheld(metal) == OF_ENERGY and metal.decomposition.xc is None and metal.v_xc is not None

    few = run_input(fault_input("few-bands"), solids / "pseudos" / "pbe", program=program)[0]
    assert cli("batch", few, "-o", tmp_path / "set").status == 0
    (row,) = json.loads(cli("show", tmp_path / "set", "--json").out)
    assert row["xc"] is None and "raise nbnd" in row["withheld"]["decomposition.xc"]
    assert "raise nbnd" in (tmp_path / "set" / "summary.csv").read_text()
    assert "decomposition.xc is withheld" in cli("score", tmp_path / "set", "lda").err


@pytest.mark.parametrize("program", BOTH_PW)
def test_an_applied_magnetic_field_is_not_called_b_xc(program):
    result = sb.invert(sb.read_calculation(run_input(fault_input("al-bfield"), program=program)[0]))
    assert withheld(result) == {"b_xc", *OF_ENERGY} and "magnetic field" in result.withheld["b_xc"]
    assert result.b_xc is None and result.torque is None and result.v_xc is not None


def test_a_modified_kinetic_energy_withholds_the_gap_even_if_no_setting_tells_of_it(solids, tmp_path):
    save = run_input(fault_input("modified-kinetic"), solids / "pseudos" / "pbe")[0]
    for folder in (save, edited(save, tmp_path, "<ekin_functional>.*</ekin_functional>", "")):
        result = sb.invert(sb.read_calculation(folder))
        assert {"gap", "fundamental_gap", "v_xc", *OF_ENERGY} <= withheld(result)
        assert result.gap is result.fundamental_gap is result.v_xc is result.decomposition.xc is None
        assert ("qcutz" in result.withheld["gap"]) == (folder == save)


def test_a_local_potential_that_no_setting_tells_of_leaves_the_levels(solids, tmp_path):
    field = ("outdir", "tefield = .true., outdir"), ("vdw_corr = 'dft-d3'", "edir = 1, eamp = 0.02")
    save = run_input(fault_input("d3", *field, ("3 3 3", "2 2 2")), solids / "pseudos" / "pbe")[0]
    known = sb.invert(sb.read_calculation(save))
    assert not known.withheld and known.decomposition.xc == pytest.approx(own_xc_energy(save), abs=1e-5)
    hidden = sb.invert(
        sb.read_calculation(edited(save, tmp_path, "<electric_field>.*?</electric_field>", ""))
    )
    assert withheld(hidden) == {"v_xc", *OF_ENERGY}
    true = stated(save, "lowestUnoccupiedLevel") - stated(save, "highestOccupiedLevel")
    assert abs(hidden.gap - true) < min(5e-4, hidden.gap_error)


def test_an_energy_that_no_setting_tells_of_is_kept_out_of_the_xc_energy(solids, tmp_path):
    save = run_input(fault_input("d3"), solids / "pseudos" / "pbe")[0]
    found = sb.read_calculation(save)
    assert found.density.statement.dispersion
    unknown = replace(found.density.statement, dispersion=0.0, imbalance=found.density.statement.dispersion)
    assert withheld(sb.invert(found.basis, replace(found.density, statement=unknown))) == OF_ENERGY


def test_a_boundary_that_no_setting_tells_of_is_seen_in_the_hartree_energy(tmp_path):
    save = edited(
        run_input(fault_input("h3p-mt"))[0], tmp_path, "<boundary_conditions>.*?</boundary_conditions>", ""
    )
    reasons = [each.reason for each in sb.read_calculation(save).density.failed_premises]
    assert "Hartree energy" in reasons[0] and "Ewald energy" in reasons[1]


@needs_newer_pw
def test_the_force_theorems_second_run_does_not_lend_its_spin_orbit_coupling():
    first = fault_input("ni-force")
    own = sb.read_calculation(run_input(first, program=NEWER_PW)[0])
    later = sb.read_calculation(
        run_input(fault_input("ni-force.nscf"), after=first, program=NEWER_PW)[0], n_bvk=2
    )
    system = later.basis.system
    assert not system.has_spinors and system.pseudopotentials["Ni"].name == "Ni.pbe-nd-rrkjus.UPF"
    assert system.unpaired == pytest.approx(own.basis.system.unpaired, abs=1e-6)
