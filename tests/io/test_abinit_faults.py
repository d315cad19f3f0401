"""Runs of ABINIT whose densities' headers do not tell the whole truth."""

import shutil

import pytest
from support import FAULTS

import sable_hpc as sb
from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.benchmark.measure import measured
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("abinit"), reason="needs abinit")]


@pytest.fixture
def run(solids, tmp_path):
    def call(name, old="", new=""):
        shutil.copy(solids / "pseudos" / "pbe" / "Si.psp8", tmp_path)
        shutil.copy(FAULTS / "abinit" / "H.gth", tmp_path)
        (tmp_path / "run.abi").write_text((FAULTS / "abinit" / f"{name}.abi").read_text().replace(old, new))
        measured(["abinit", "run.abi"], folder=tmp_path, variables=ONE_CORE)
        return tmp_path

    return call


def test_a_density_is_inverted_on_the_mesh_that_made_it(run):
    folder = run("nscf")
    result = sb.invert(sb.read_calculation(folder / "o_DS2_DEN"))
    assert result.gap / ELECTRONVOLT == pytest.approx(0.620, abs=2e-3)
    assert "o_DS1_DEN" in " ".join(result.notes) and "absorbs" not in " ".join(result.notes)
    assert "does not come back" not in " ".join(result.notes)
    (folder / "o_DS1_DEN").unlink()
    with pytest.raises(sb.InputError, match="nscf"):
        sb.read_calculation(folder / "o_DS2_DEN")
    (folder / "o_OUT.nc").unlink()
    assert "another k-mesh" in " ".join(sb.invert(sb.read_calculation(folder / "o_DS2_DEN")).notes)


def test_an_unconverged_run_gets_a_note(run):
    assert "residm" in " ".join(sb.read_calculation(run("unconverged") / "o_DEN").density.notes)


def test_excited_occupations_are_refused(run):
    with pytest.raises(sb.InputError, match="not those of a ground state"):
        sb.invert(sb.read_calculation(run("excited") / "o_DEN"))


def test_an_unknown_setting_is_named(run):
    folder = run("unconverged", "nstep 2", "nstep 2 effmass_free 1.1 iomode 3")
    for _ in ("from the list of variables", "from the density's own copy of the input"):
        density = sb.read_calculation(folder / "o_DEN.nc").density
        assert "sets effmass_free, which" in " ".join(density.notes) and density.local is None
        (folder / "o_OUT.nc").unlink(missing_ok=True)
