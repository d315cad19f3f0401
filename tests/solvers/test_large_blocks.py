"""Real orbitals, and plane waves shared among ranks, against complex orbitals on one rank."""

import json
import sys
from functools import cache

import large_blocks
import pytest
from support import execute, slow

from sable_hpc.basis import settings


@cache
def expected(name):
    return pytest.approx(large_blocks.numbers(name, backend="numpy"), abs=2e-6, rel=0)


@pytest.mark.parametrize("name", ["zone edge", "paw", *slow("complex", "hybrid", "magnet")])
def test_real_orbitals_change_no_number(name, monkeypatch):
    wanted = expected(name)
    monkeypatch.setattr(settings, "LARGE_BLOCK", 1)
    assert large_blocks.numbers(name, backend="numpy") == wanted


@pytest.mark.mpi
def test_teams_of_unequal_size_change_no_number():
    done = execute(large_blocks.__file__, ranks=5, command=[sys.executable])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {name: expected(name) for name in large_blocks.SYSTEMS}
