"""Calculations as people leave them: each comes back right, or with the true cause."""

import re
import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest
from espresso import DATA_SETS, crystal, needs_data_sets, needs_pw, run_input
from support import FAULTS

import sable_hpc as sb
from sable_hpc.benchmark.espresso import band_against_pw, errors_against_pw, run_pp
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = needs_pw
SILICON = (
    "ibrav = 2, celldm(1) = 10.26, ecutwfc = 16",
    {"Si": "Si.upf"},
    ["Si 0 0 0", "Si .25 .25 .25"],
    "2 2 2 0 0 0",
)


@pytest.fixture
def fault(solids):
    def run(name, *changes):
        text = (FAULTS / "espresso" / f"{name}.in").read_text()
        for old, new in changes:
            text = text.replace(old, new)
        return run_input(text, DATA_SETS if name == "relativistic" else solids / "pseudos" / "pbe")[0]

    return run


def inverted(save, **options):
    found = sb.read_calculation(save, **options)
    result = sb.invert(found.basis, found.density)
    assert result.converged and "hands over" not in " ".join(result.notes)
    return result, " ".join(result.notes)


@pytest.mark.parametrize(
    "changes", [[], [("'md'", "'vc-md'"), ("&ions\n/", "&ions\n/\n&cell\n wmass = 0.02\n/")]]
)
def test_dynamics_is_inverted_at_the_step_of_its_density(changes, fault):
    result, notes = inverted(fault("md", *changes))
    assert sb.compare(result, "pbe").rms < 3e-4 and "step 3" in notes and "do not come back" not in notes


@needs_data_sets
@pytest.mark.parametrize("name", ["Si.rel-pbe-rrkj.UPF", "Si_r.upf"])
def test_both_j_of_a_relativistic_file_are_averaged(name, fault):
    save = fault("relativistic", ("Si.rel-pbe-rrkj.UPF", name))
    result = inverted(save)[0]
    assert errors_against_pw(result, save)[0] < 1e-3
    assert result.gap == pytest.approx(sb.read_calculation(save).density.levels.gap, abs=1e-4)


@pytest.mark.parametrize(("name", "cause"), [("unconverged", "scf_error"), ("few-bands", "raise nbnd")])
def test_a_poor_density_is_named_and_counted_in_the_error(name, cause, fault):
    result, notes = inverted(fault(name))
    assert cause in notes and 1 < result.errors.total / errors_against_pw(result, fault(name))[0] < 10


def test_a_meta_gga_gets_its_generalised_gap_from_its_own_eigenvalues(fault, cli, tmp_path):
    save = fault("meta-gga")
    text = (save / "data-file-schema.xml").read_text()
    top, bottom = (
        float(re.search(f"<{name}Level>(.*?)<", text)[1]) for name in ("highestOccupied", "lowestUnoccupied")
    )
    assert cli("invert", save, "-o", tmp_path / "out.h5").status == 0
    result = sb.load(tmp_path / "out.h5").inversions[0]
    assert result.generalised_gap == pytest.approx(bottom - top, abs=1e-9)
    assert 0 < result.generalised_gap - result.gap < 0.5 * ELECTRONVOLT
    assert "generalised" in cli("show", tmp_path / "out.h5").out.lower()
    assert "meta-GGA" in " ".join(result.notes) and not result.withheld


def test_an_unknown_setting_is_named(fault, tmp_path):
    save = shutil.copytree(fault("modified-kinetic"), tmp_path / "pw.save")
    path = save / "data-file-schema.xml"
    path.write_text(
        path.read_text().replace("qcutz>", "renamed>").replace("<basis>", "<basis><novel>1</novel>")
    )
    assert "input/basis/novel" in " ".join(sb.read_calculation(save).density.notes)


def test_levels_that_do_not_come_back_are_reported(fault):
    found = sb.read_calculation(fault("relativistic"))
    levels = found.density.levels
    assert "levels do not come back" not in " ".join(sb.invert(found).notes)
    spoilt = replace(found.density, levels=replace(levels, eigenvalues=1.1 * levels.eigenvalues))
    assert "levels do not come back" in " ".join(sb.invert(found.basis, spoilt).notes)


def test_both_fermi_levels_come_from_the_file(fault):
    result = inverted(fault("two-fermi-levels"))[0]
    theirs = sb.read_calculation(fault("two-fermi-levels")).density.levels.eigenvalues[:, 0, 0]
    ours = result.bands.reshape(2, -1, result.bands.shape[1])[:, :, 0].min(axis=1)
    assert np.diff(ours) / ELECTRONVOLT == pytest.approx(np.diff(theirs) / ELECTRONVOLT, abs=2e-3)


def test_an_empty_spin_makes_no_gap(fault):
    result = inverted(fault("h-atom"))[0]
    assert result.gap == result.direct_gap == pytest.approx(np.diff(result.bands[0])[0])


@pytest.mark.parametrize("name", ["antiferromagnet", "h2"])
def test_the_stated_error_is_near_the_true_one(name, fault):
    result = inverted(fault(name))[0]
    true, (covered, width) = errors_against_pw(result, fault(name))[0], band_against_pw(result, fault(name))
    assert 1 < result.errors.total / true < 10 and covered >= 0.9 and width < 10 * true


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("unfinished-relax", [], "relaxation did not finish"),
        (
            "unfinished-relax",
            [("'relax'", "'vc-relax'"), ("&ions\n/", "&ions\n/\n&cell\n press = 300\n/")],
            "relaxation did not",
        ),
        ("unconverged", [(", scf_must_converge=.false.", "")], "before its density had converged"),
    ],
)
def test_an_unfinished_run_is_refused_by_name(name, changes, cause, fault):
    with pytest.raises(sb.InputError, match=cause):
        sb.read_calculation(fault(name, *changes))


def test_a_later_runs_smearing_is_not_taken_in_silence(solids):
    later = crystal(SILICON[0] + ", occupations = 'smearing', degauss = 0.02", *SILICON[1:])
    later = later.replace("outdir", "calculation = 'nscf', outdir")
    save = run_input(later, solids / "pseudos" / "pbe", after=crystal(*SILICON))[0]
    assert "later nscf run, which had gaussian" in " ".join(sb.read_calculation(save, n_bvk=2).density.notes)


@pytest.mark.parametrize(("version", "width"), [("7.5", 0.001), ("6.5", 0.001), ("6.4.1", 0.0005)])
def test_the_smearings_unit_follows_the_version(version, width, solids, tmp_path):
    text = crystal(SILICON[0] + ", occupations = 'smearing', degauss = 0.002", *SILICON[1:])
    path = (
        shutil.copytree(run_input(text, solids / "pseudos" / "pbe")[0], tmp_path / "pw.save")
        / "data-file-schema.xml"
    )
    path.write_text(re.sub(r'PWSCF" VERSION="[^"]*', f'PWSCF" VERSION="{version}', path.read_text()))
    assert sb.read_calculation(path).density.temperature == pytest.approx(width)


def test_what_lies_beside_a_save_folder_is_read_or_named(solids, cli, tmp_path):
    save, output = run_input(crystal(*SILICON), solids / "pseudos" / "pbe")[0], ("-o", tmp_path / "out.h5")
    for path in (save, save.parent, save.with_suffix(".xml")):  # the later ones resume the first
        assert cli("invert", path, *output, "--epsilon", 1e-3).status == 0
    run_pp(save, "plot_num = 0, filplot = 'rho.pp'")
    with tarfile.open(tmp_path / "pw.tar.gz", "w:gz") as archive:
        archive.add(save, "pw.save")
    packed = shutil.make_archive(tmp_path / "pw", "zip", save)
    for path, cause in (
        (save.with_name("rho.pp"), "filplot"),
        (tmp_path / "pw.tar.gz", "unpack"),
        (packed, "unpack"),
    ):
        assert cause in cli("invert", path, *output).err
    copy = shutil.copytree(save, tmp_path / "cp.save") / "data-file-schema.xml"
    copy.write_text(copy.read_text().replace('NAME="PWSCF"', 'NAME="CP"'))
    assert "cp.x" in cli("invert", copy.parent, *output).err


@needs_data_sets
def test_a_species_without_atoms_pads_the_occupancies_of_paw():
    save = run_input((FAULTS / "espresso" / "unused-species.in").read_text())[0]
    assert errors_against_pw(inverted(save)[0], save)[0] < 1e-3


def test_a_requeued_calculation_resumes_and_another_is_named(solids, cli, tmp_path):
    def invert(source, *epsilons):
        shutil.copytree(source, tmp_path / "pw.save", dirs_exist_ok=True)
        return cli("invert", tmp_path / "pw.save", "-o", tmp_path / "out.h5", "--epsilon", *epsilons)

    text, pseudopotentials = crystal(*SILICON), solids / "pseudos" / "pbe"
    assert invert(run_input(text, pseudopotentials)[0], 1e-3).status == 0
    again = invert(run_input(text + "\n", pseudopotentials)[0], 1e-3, 1e-4)
    assert again.status == 0 and "1 of 2 inversions are done" in again.err
    other = invert(run_input(text.replace("1e-12", "1e-10"), pseudopotentials)[0], 1e-3, 1e-4, 1e-5)
    assert other.status == 2 and "charge-density" in other.err


@needs_data_sets
def test_progress_is_honest_while_a_closed_gap_cools():
    save, steps = run_input((FAULTS / "espresso" / "closed-gap.in").read_text())[0], []
    result = sb.invert(sb.read_calculation(save), epsilon=1e-2, callback=steps.append)
    assert result.converged and result.gap < 1e-6 and result.applications < 1e5
    assert sum(step.done > 0.9 for step in steps) < 0.2 * len(steps)
