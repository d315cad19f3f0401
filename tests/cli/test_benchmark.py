"""The benchmark's comparisons are of equal problems. No test here looks at a time."""

import pytest
from support import chain

from sable_hpc.benchmark import peers


def test_pyscf_finds_the_same_energy_on_the_whole_ring():
    pytest.importorskip("pyscf")
    found = peers.against_pyscf(chain(n_bvk=5, g_cut=4))
    assert found["converged"] and found["difference"] < 1e-10


def test_the_papers_route_reaches_the_same_accuracy():
    found = peers.against_rotation(chain(g_cut=4), 1e-3)
    assert found["converged"] and max(found["our_error"], found["their_error"]) < 1e-4


def test_a_part_that_cannot_run_is_reported(cli, tmp_path):
    assert cli("benchmark", "idea", "-o", tmp_path).status == 0
    assert "not measured: it needs --density" in (tmp_path / "report.md").read_text()
    assert cli("benchmark", "grwth", "-o", tmp_path).status == 2
