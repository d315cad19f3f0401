"""The benchmark's inputs, for both generations of pw.x."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from espresso import BOTH_PW, needs_data_sets, needs_pw

from sable_hpc.benchmark import solids
from sable_hpc.benchmark.espresso import DATA_SETS, run_pw

pytestmark = [*needs_pw, needs_data_sets]


@pytest.mark.parametrize("program", BOTH_PW)
def test_nickel_oxide_has_its_hubbard_term(program, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(shutil.which(program)).parent), prepend=os.pathsep)
    whole = solids._NICKEL_OXIDE
    settings = whole.settings.replace("ecutrho = 400", "ecutrho = 100")
    rough = replace(whole, e_cut=10, mesh=(1, 1, 1), threshold=1.0, settings=settings)
    run_pw(rough.text(DATA_SETS), tmp_path)
    stored = re.findall(r"<Hubbard_U [^>]*specie=\"(\w+)\"", (tmp_path / "pw.xml").read_text())
    assert set(stored) == {"Ni1", "Ni2"}
