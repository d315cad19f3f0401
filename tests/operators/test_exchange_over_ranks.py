"""Ranks that pass their orbitals round find one rank's K, in a share of its memory."""

import json
import sys

import pytest
from support import ROOT, execute


@pytest.mark.mpi
def test_four_ranks_find_one_ranks_exchange_in_less_memory():
    done = execute(ROOT / "tests" / "exchange_over_ranks.py", ranks=4, command=[sys.executable])
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert len(found) == 7 and all(apart < 1e-12 for apart, _ in found.values()), found
    assert found["mesh, mutual"][1] < 0.5 and found["one k-point, mutual"][1] < 0.5, found
