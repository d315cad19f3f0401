"""Runs of ABINIT whose densities' headers do not tell the whole truth."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import FAULTS, needs_gth_tables

import sable_hpc as sb
from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.benchmark.measure import measured
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("abinit"), reason="needs abinit")]
HGH = [
    Path("/usr/share/abinit/psp", name) for name in ("13al.3.hgh", "14si.4.hgh", "82pb.4.hgh")
]  # of Debian's abinit-data


@pytest.fixture
def run(solids, tmp_path):
    def call(name, old="", new="", *further):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for each in (solids / "pseudos" / "pbe" / "Si.psp8", FAULTS / "abinit" / "H.gth", *HGH):
            shutil.copy(each, folder)
        text = (FAULTS / "abinit" / f"{name}.abi").read_text()
        for change in ((old, new), *further):
            text = text.replace(*change)
        (folder / "run.abi").write_text(text + '\noutdata_prefix "o"' * ("outdata_prefix" not in text))
        measured(["abinit", "run.abi"], folder=folder, variables=ONE_CORE)
        return folder

    return call


def test_a_density_is_inverted_on_the_mesh_that_made_it(run):
    folder = run("nscf")
    result = sb.invert(sb.read_calculation(folder / "o_DS2_DEN"))
    assert result.gap / ELECTRONVOLT == pytest.approx(0.620, abs=2e-3)
    assert "o_DS1_DEN" in " ".join(result.notes) and not result.withheld
    (folder / "o_DS1_DEN").unlink()
    with pytest.raises(sb.InputError, match="nscf"):
        sb.read_calculation(folder / "o_DS2_DEN")
    (folder / "o_OUT.nc").unlink()
    assert "its mesh" in sb.invert(sb.read_calculation(folder / "o_DS2_DEN")).withheld["gap"]


def own_xc_energy(folder):
    with h5py.File(folder / "o_GSR.nc") as file:
        return file["e_xc"][()]


def test_an_unconverged_run_has_its_converged_gap_within_the_error_or_none(run):
    true = sb.invert(sb.read_calculation(run("unconverged", "nstep 2", "nstep 40") / "o_DEN")).gap
    folder = run("unconverged", "prtgsr 0", "")
    for _ in ("with its energies", "from the density alone"):
        result = sb.invert(sb.read_calculation(folder / "o_DEN"))
        assert (
            "converged" in result.withheld["gap"]
            if result.gap is None
            else abs(result.gap - true) < result.gap_error
        )
        (folder / "o_GSR.nc").unlink(missing_ok=True)


def test_the_xc_energy_of_a_charged_cell_is_abinits(run):
    folder = run("charged")
    parts = sb.invert(sb.read_calculation(folder / "o_DEN")).decomposition
    assert abs(parts.xc - own_xc_energy(folder)) < parts.error < 1e-4


def test_the_spin_orbit_part_of_an_hgh_file_gives_abinits_levels(run):
    """Lead's p level at Γ is split by electronvolts."""
    lead = ("13 xred", "82 xred"), ("13al.3", "82pb.4"), ("7.6", "9.3"), ("nband 6", "nband 12")
    folder = run("charged", "cellcharge 0.2", "nspinor 2 nspden 1", *lead)
    result = sb.invert(sb.read_calculation(folder / "o_DEN"))
    with h5py.File(folder / "o_GSR.nc") as file:
        theirs = file["eigenvalues"][0, 0, :8]
    ours = result.bands[~result.basis.k_fractional.any(axis=1)][0]
    assert result.basis.system.spin_orbit and not {"v_xc", "gap"} & set(result.withheld)
    assert np.diff(ours[:6]) == pytest.approx(np.diff(theirs[:6]), abs=2e-4) and theirs[4] - theirs[3] > 0.03


@needs_gth_tables
def test_a_functionals_family_is_libxcs(run):
    notes = sb.read_calculation(
        run("unconverged", "nstep 2", "nstep 2 ixc -497498 usekden 1", ("Si.psp8", "14si.4.hgh")) / "o_DEN"
    ).density.notes
    assert "a meta-GGA" in " ".join(notes) and "hybrid" not in " ".join(notes)


def test_excited_occupations_are_refused(run):
    with pytest.raises(sb.InputError, match="not those of a ground state"):
        sb.invert(sb.read_calculation(run("excited") / "o_DEN"))


def test_an_unknown_setting_is_named(run):
    folder = run("unconverged", "nstep 2", "nstep 2 effmass_free 1.1 intxc 1 iomode 3")
    for _ in ("from the list of variables", "from the density's own copy of the input"):
        density = sb.read_calculation(folder / "o_DEN.nc").density
        assert "effmass_free" in density.failed_premises[0].reason
        assert "intxc" in " ".join(density.notes) and density.local is None
        (folder / "o_OUT.nc").unlink(missing_ok=True)
