"""Gaps and bands of pw.x's densities that no guide has made: DFT+U, a sheet, a hybrid, and null tests."""

from functools import cache

import numpy as np
import pytest
from espresso import DATA_SETS, needs_data_sets, needs_pw, run_input
from support import long
from surveys import null_survey

import sable_hpc as sb
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [*needs_pw, needs_data_sets]


@cache
def inverted(solids, name, old="", new="", guide=None):
    text = (solids / "espresso" / f"{name}.in").read_text().replace(old, new)
    found = sb.read_calculation(
        run_input(text, DATA_SETS if name == "nio-u" else solids / "pseudos" / "pbe")[0]
    )
    return sb.invert(found, guide=guide), found.density.levels.gap


def nickel_oxide(solids, rydberg):
    return inverted(solids, "nio-u", "= 25, ecutrho = 200", f"= {rydberg}, ecutrho = {8 * rydberg}")[0]


@pytest.mark.parametrize("rydberg", [25, *long(35, 50)])
def test_the_gap_of_nickel_oxide_does_not_move_with_the_cut_off(rydberg, solids):
    result, lowest = nickel_oxide(solids, rydberg), nickel_oxide(solids, 25)
    miss = abs(result.gap / ELECTRONVOLT - 2.70)  # of ε = 1e-7 without a barrier, at 25 and at 50 rydberg
    assert miss < 0.1 and miss < result.gap_error / ELECTRONVOLT < 0.2 and result.guide == "pbe"
    for spin in range(2):
        apart = (result.by_spin("u")[spin] - lowest.by_spin("u")[spin]).sample(48)[1]
        apart -= np.average(apart, weights=lowest.reference.sample(48)[1])
        width = sum(each.by_spin("v_xc_band")[spin].sample(48)[1] for each in (result, lowest))
        assert np.mean(np.abs(apart) < width) > 0.9


@pytest.mark.parametrize(
    ("functional", "guide"), [("pbe", None), pytest.param("pz", "pbe", marks=pytest.mark.long)]
)
def test_a_sheet_has_no_false_conduction_band(functional, guide, solids):
    result, true = inverted(solids, "bn-vacuum", "nbnd=8", f"nbnd=8, input_dft='{functional}'", guide)
    assert abs(result.gap - true) < min(0.05 * ELECTRONVOLT, result.gap_error)
    assert result.gap_error < 0.2 * ELECTRONVOLT


def test_a_functional_that_magnifies_a_vacuums_noise_is_pws_and_withholds_nothing(solids, tmp_path):
    save = null_survey.DESIGN_SET["BN sheet"].calculate(solids / "pseudos" / "pbe", tmp_path)
    result = sb.invert(sb.read_calculation(save))
    assert not result.withheld and sb.compare(result, "blyp").rms < 3 * result.errors.total


@pytest.mark.long
def test_a_hybrid_differs_from_pbe_by_more_than_its_band(solids):
    result = inverted(solids, "lif-pbe0")[0]
    found = sb.compare(result, "pbe")
    outside = np.abs(found.resolved_difference[0].sample()[1]) > found.difference_bands[0].sample()[1]
    assert np.average(outside, weights=result.reference.sample()[1]) > 0.5


QUICK = ["LiH, displaced", "Ni, ultrasoft", "Cubic BN, PAW"]


@pytest.mark.parametrize("name", [*QUICK, *long(*sorted(null_survey.HELD_OUT.keys() - set(QUICK)))])
def test_a_null_test_lies_in_a_sharp_band(name, solids, tmp_path):
    test = null_survey.HELD_OUT[name]
    save = test.calculate(solids / "pseudos" / "pbe", tmp_path)
    verdict = null_survey.judge(test, save)
    assert verdict.covered >= 0.9 and verdict.is_sharp and verdict.holds_gap
    as_it_is = null_survey.judge(test, save, as_non_local=False)
    assert as_it_is.covered >= 0.9 and as_it_is.is_sharp and as_it_is.holds_gap


@pytest.mark.long
def test_a_magnets_soft_directions_reach_the_error_of_its_gap(solids, tmp_path):
    test = null_survey.DESIGN_SET["NiO, ultrasoft"]
    save = test.calculate(solids / "pseudos" / "pbe", tmp_path)
    assert null_survey.judge(test, save, as_non_local=False).holds_gap
