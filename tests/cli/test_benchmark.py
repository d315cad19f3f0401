"""The benchmark's comparisons are of equal problems. No test here looks at a time."""

import numpy as np
import pytest
from support import chain
from surveys import peers

from sable_hpc.benchmark import scaling
from sable_hpc.benchmark.work_count import WorkCount
from sable_hpc.runtime.comm import Communicator


def test_pyscf_finds_the_same_energy_on_the_whole_ring():
    pytest.importorskip("pyscf")
    found = peers.against_pyscf(chain(n_bvk=5, g_cut=4))
    assert found["converged"] and found["difference"] < 1e-10


def test_the_papers_route_reaches_the_same_accuracy():
    found = peers.against_rotation(chain(g_cut=4), 1e-3)
    assert found["converged"] and max(found["our_error"], found["their_error"]) < 1e-4


def test_a_part_that_cannot_run_is_reported(cli, tmp_path):
    assert cli("benchmark", "cells", "-o", tmp_path).status == 0
    assert "not measured: it needs --pseudopotentials" in (tmp_path / "report.md").read_text()
    assert cli("benchmark", "grwth", "-o", tmp_path).status == 2


def test_counts_at_two_sizes_and_on_few_ranks_tell_what_a_cluster_would_share():
    def counts(atoms, ranks):
        return {"products": 1.1 * atoms**3 / ranks, "eigh": 0.2 * atoms**3, "fields": 3.0 * atoms}

    repeated = scaling.repeated_places(counts(64, 2), counts(64, 8))
    found = scaling.split(scaling.grown(counts(8, 8), counts(64, 8)), repeated, 8)
    assert (found.shared, found.repeated) == pytest.approx((1.1 * 512**3, 0.2 * 512**3 + 3 * 512))


def test_the_standin_counts_the_work_of_a_kernel_and_none_for_a_view(device):
    count = WorkCount(Communicator(), device)
    matrix = device.asarray(np.ones((300, 300)))
    view = matrix[:200].swapaxes(0, 1)
    assert not count.work and device.launches.total() == 2
    matrix @ view
    assert (
        sum(count.work.values()) == pytest.approx(2 * 300 * 300 * 200 / 45e9) and device.kernels.total() == 1
    )
