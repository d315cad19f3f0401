"""A quantity whose premise fails is null everywhere, with its reason, and the others stay."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from crystals import silicon
from support import ROOT

import sable_hpc as sb
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.samples import Samples

REASON = "the calculation has a novel term"
NULLS = {
    Premise.OPERATORS: {
        "gap",
        "fundamental_gap",
        "v_xc",
        "decomposition.non_interacting",
        "decomposition.xc",
    },
    Premise.EXTERNAL_POTENTIAL: {"v_xc", "decomposition.xc"},
    Premise.ENERGY_TERMS: {"decomposition.xc"},
    Premise.BAND_EDGES: {"gap", "fundamental_gap"},
}


@cache
def ground_state():
    return sb.kohn_sham(silicon(n_bvk=1, e_cut=3, backend="numpy"), stability=False)


@cache
def failing(premise):
    state = ground_state()
    samples = Samples(np.asarray(state.density), state.basis.system.cell, np.zeros(3))
    samples = replace(samples, failed_premises=(FailedPremise(premise, REASON),))
    return sb.invert(state.basis, samples, epsilon=1e-3, same_basis=True, total_energy=state.energy.total)


def nulls_of(read):
    return {name for name in NULLS[Premise.OPERATORS] if read(name) is None}


@pytest.mark.parametrize("premise", NULLS)
def test_only_what_rests_on_the_premise_is_withheld(premise, cli, tmp_path):
    failing(premise).save(path := tmp_path / "out.h5")
    for result in (failing(premise), sb.load(path).inversions[0]):
        assert result.withheld == dict.fromkeys(NULLS[premise], REASON)
        of_parts = vars(result.decomposition)
        assert (
            nulls_of(lambda name, r=result, p=of_parts: p[name[14:]] if "." in name else getattr(r, name))
            == NULLS[premise]
        )
    shown = json.loads(cli("show", path, "--json").out)["inversions"][0]
    assert shown["withheld"] == result.withheld and shown["decomposition"]["xc"] == result.decomposition.xc
    assert (shown["gap"], shown["fundamental_gap"]) == (result.gap, result.fundamental_gap)
    assert REASON in " ".join(cli("show", path).out.split())


def test_a_potential_with_a_foreign_term_is_nowhere_called_v_xc(cli, tmp_path):
    result = failing(Premise.EXTERNAL_POTENTIAL)
    result.save(path := tmp_path / "out.h5")
    assert (result.v_rest - failing(Premise.ENERGY_TERMS).v_xc).norm() < 1e-9
    for name in ("out.csv", "out.npz"):
        assert cli("export", path, "-o", tmp_path / name).status == 0
    columns = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True, max_rows=2).dtype.names
    for names in (columns, list(np.load(tmp_path / "out.npz"))):
        assert "v_rest" in names and not any(name.startswith("v_xc") for name in names)
    refused = cli("export", path, "-o", tmp_path / "fit.npz", "--for-fitting")
    assert refused.status == 2 and REASON in refused.err
    assert sb.score(result, ["lda"])["lda"].rms is None and REASON in repr(sb.score(result, ["lda"]))


def test_a_score_withholds_only_its_functional_driven_error_with_the_xc_energy():
    row = sb.score(failing(Premise.ENERGY_TERMS), ["lda"])["lda"]
    assert row.functional_driven is None and row.withheld == {"functional_driven": REASON}
    assert abs(row.density_driven) < row.error


def test_show_says_which_numbers_of_an_earlier_release_are_wrong(cli, tmp_path):
    text = " ".join(cli("show", ROOT / "tests" / "formats" / "layer-format-4.h5").out.split())
    assert "earlier release" in text and "its work function is wrong" in text and "--force" in text
    failing(Premise.ENERGY_TERMS).save(tmp_path / "new.h5")
    assert "earlier release" not in cli("show", tmp_path / "new.h5").out
