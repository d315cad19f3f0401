"""pw.x's corrections for a vacuum, against its own potential and its own E_xc."""

import numpy as np
import pytest
from espresso import (
    BOTH_PW,
    NEWER_PW,
    OLDER_PW,
    fault_input,
    needs_data_sets,
    needs_newer_pw,
    needs_pw,
    own_xc_energy,
    plotted,
    run_input,
)

import sable_hpc as sb
from sable_hpc.model.samples import interpolant

pytestmark = [*needs_pw, needs_data_sets]

CELLS = {
    "bc1": ("esm", fault_input("esm-bc1")),
    "bc2": (
        "electrode",
        fault_input("esm-bc1", ("'bc1'", "'bc2', tot_charge = 0.03, esm_w = 1.5, esm_efield = 0.004")),
    ),
    "bc3": ("electrode", fault_input("esm-bc1", ("'bc1'", "'bc3', tot_charge = -0.02, esm_w = 0.7"))),
    "ion": ("molecule", fault_input("h3p-mt")),
    "makov-payne": ("periodic", fault_input("h3p-mt", ("'mt'", "'mp'"))),
    "charged sheet": ("sheet", fault_input("al-2d", ("'2D'", "'2D', tot_charge = 0.05"))),
    "gate": ("electrode", fault_input("gate")),
}
CHARGED_BETWEEN_VACUA = fault_input("esm-bc1", ("'bc1'", "'bc1', tot_charge = 0.05, esm_nfit = 3"))
GATE_ALONE = fault_input(
    "gate",
    ("tefield = .true., dipfield = .true., ", ""),
    ("zgate = 0.02", "zgate = 0.85"),
    ("block_1 = 0.0, block_2 = 0.1", "block_1 = 0.75, block_2 = 0.95"),
)


def check_xc_energy(save):
    found = sb.read_calculation(save)
    result = sb.invert(found, epsilon=1e-3, guide="lda")  # the correction is on trial, and not the inversion
    assert not {"v_xc", "gap"} & set(result.withheld)
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=1e-6)


@needs_newer_pw
@pytest.mark.parametrize("name", CELLS)
def test_the_electrostatic_potential_is_that_of_pp_with_its_constant(name):
    boundary, text = CELLS[name]
    save = run_input(text, program=NEWER_PW)[0]
    found = sb.read_calculation(save)
    basis, space = found.basis, found.basis.fields
    true = space.field(interpolant(plotted(save, program=NEWER_PW), space.m))
    assert np.abs(np.asarray(basis.v_ext + basis.hartree_potential(found.density) - true)).max() < 1e-6
    assert found.density.boundary == boundary


@pytest.mark.parametrize("program", BOTH_PW)
@pytest.mark.parametrize("name", CELLS)
def test_the_xc_energy_is_that_of_pw(name, program):
    check_xc_energy(run_input(CELLS[name][1], program=program)[0])


@pytest.mark.parametrize("text", [CHARGED_BETWEEN_VACUA, GATE_ALONE], ids=["charged bc1", "gate alone"])
def test_so_it_is_where_pp_gives_no_potential(text):
    check_xc_energy(run_input(text, program=OLDER_PW)[0])
