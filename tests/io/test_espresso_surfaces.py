"""Work functions and ions' levels, against the plateau of pp.x's electrostatic potential."""

import re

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
from support import long

import sable_hpc as sb
from sable_hpc.analysis.cuts import Average
from sable_hpc.benchmark.espresso import Crystal, long_wave_errors, run_pw
from sable_hpc.model.samples import interpolant
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [*needs_pw, needs_data_sets]

# A sheet of BN, buckled so far that its two sides differ by electronvolts.
POLAR = """&control
 prefix = 'pw', outdir = '.' {control}
/
&system
 ibrav = 4, celldm(1) = 4.74, celldm(3) = 6, nat = 2, ntyp = 2,
 ecutwfc = 30, nbnd = 6, input_dft = 'pz' {system}
/
&electrons
 conv_thr = 1e-11
/
ATOMIC_SPECIES
B 1 B.upf
N 1 N.upf
ATOMIC_POSITIONS crystal
B 0.333333333333 0.666666666667 {boron}
N 0.666666666667 0.333333333333 {nitrogen}
K_POINTS automatic
3 3 1 0 0 0
"""
DIPOLE = POLAR.format(
    control=", tefield = .true., dipfield = .true.",
    system="\n edir = 3, emaxpos = 0.96, eopreg = 0.06, eamp = 0",
    boron=0.485,
    nitrogen=0.515,
)
SHEET = POLAR.format(control="", system="\n assume_isolated = '2D'", boron=-0.01, nitrogen=0.01)


def calculated(solids, text):
    return run_input(text, solids / "pseudos" / "pbe")[0]


def highest_level(save):
    text = (save / "data-file-schema.xml").read_text()
    return float(re.search(r"<(?:fermi_energy|highestOccupiedLevel)>([^<]+)", text)[1])


def plateaus(save, fractions, **keys):
    """The planar average at those heights, less the highest level."""
    profile = plotted(save, **keys).mean(axis=(0, 1))
    places = np.rint(np.multiply(fractions, len(profile))).astype(int)[:, None] + np.arange(-2, 3)
    return profile[places % len(profile)].mean(axis=1) - highest_level(save)


def check(result, true):
    miss = np.abs(np.subtract(result.work_functions, true)).max() / ELECTRONVOLT
    error = result.work_function_error / ELECTRONVOLT
    assert len(result.work_functions) == len(true) and miss < error < 0.1


@pytest.mark.parametrize("functional", ["pbe", *long("blyp")])
def test_the_work_function_of_aluminium_is_that_of_pw(functional, solids):
    text = (solids / "espresso" / "al-slab.in").read_text()
    save = calculated(solids, text.replace("ecutwfc=16", f"ecutwfc=16, input_dft='{functional}'"))
    check(sb.invert(sb.read_calculation(save)), plateaus(save, [0.0]))


@pytest.mark.parametrize(
    "program", [OLDER_PW, pytest.param(NEWER_PW, marks=[needs_newer_pw, pytest.mark.long])]
)
def test_a_layer_has_one_work_function_with_or_without_a_truncated_kernel(program):
    periodic = run_input(fault_input("al-layer"), program=program)[0]
    check(sb.invert(sb.read_calculation(periodic)), plateaus(periodic, [0.5], program=program))
    truncated = run_input(fault_input("al-2d"), program=program)[0]
    check(sb.invert(sb.read_calculation(truncated)), plateaus(truncated, [0.25], program=program))


def test_a_dipole_correction_gives_both_sides_and_leaves_no_sawtooth(solids):
    save = calculated(solids, DIPOLE)
    result = sb.invert(sb.read_calculation(save), guide="pbe")
    true = plateaus(save, [0.85, 0.15])
    assert abs(true[0] - true[1]) > ELECTRONVOLT
    check(result, true)
    profile = sb.compare(result, "lda").difference[0].sample((24, 24, 100))[1].mean(axis=(0, 1))
    assert abs(profile[75:93].mean() - profile[7:25].mean()) / ELECTRONVOLT < 0.1 and not result.withheld


@needs_newer_pw
def test_esm_and_a_ramp_beside_the_slab_give_the_same_two_sides():
    between_vacua = run_input(fault_input("esm-bc1"), program=NEWER_PW)[0]
    true = plateaus(between_vacua, [0.42, 0.58], program=NEWER_PW)
    check(result := sb.invert(sb.read_calculation(between_vacua)), true)
    assert abs(result.decomposition.xc - own_xc_energy(between_vacua)) < 1e-4
    check(sb.invert(sb.read_calculation(run_input(fault_input("dip-below"))[0])), true)


@pytest.mark.parametrize("program", BOTH_PW)
def test_an_ions_level_counts_its_tail(program):
    """Martyna and Tuckerman's potential vanishes at infinity, and so pw.x's levels are from there."""
    save = run_input(fault_input("h3p-mt"), program=program)[0]
    check(result := sb.invert(sb.read_calculation(save)), [-highest_level(save)])
    assert abs(result.decomposition.xc - own_xc_energy(save)) < 1e-4


@pytest.mark.parametrize("cause", ["charge", "dipole correction"])
def test_a_slab_in_a_field_has_no_work_function(cause):
    uncorrected = fault_input("dip-below", ("tefield = .true., dipfield = .true.", ""))
    save = run_input(fault_input("charged-slab") if cause == "charge" else uncorrected)[0]
    result = sb.invert(sb.read_calculation(save))
    assert (
        result.work_function is None
        and not result.work_functions
        and cause in result.withheld["work_function"]
    )
    assert abs(result.decomposition.xc - own_xc_energy(save)) < 1e-4 and result.v_xc is not None


@pytest.mark.parametrize("kind", ["dipole", "sheet", "molecule"])
def test_a_correction_for_a_vacuum_is_part_of_the_external_potential(kind, solids):
    water = (solids / "espresso" / "water.in").read_text()
    molecule = water.replace("ecutwfc = 60", "ecutwfc = 25, assume_isolated = 'mt', input_dft = 'pz'")
    save = calculated(solids, {"dipole": DIPOLE, "sheet": SHEET, "molecule": molecule}[kind])
    found = sb.read_calculation(save)
    basis, space = found.basis, found.basis.fields
    true = space.field(interpolant(plotted(save), space.m))
    if kind != "molecule":  # whose correction pp.x leaves out
        assert np.ptp(np.asarray(basis.v_ext + basis.hartree_potential(found.density) - true)) < 1e-5
    result = sb.invert(found, epsilon=1e-4, guide="lda")  # the correction is on trial, and not the inversion
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=2e-5)


def test_a_planar_average_at_a_low_cut_off_lies_in_its_confidence_band(solids, tmp_path):
    """The density rings through the vacuum, and the potential's error near the cut-off is even in planes."""
    lattice = [[-2.925, 0, 5.066248612], [0, 24, 0], [5.85, 0, 0]]
    sheet = Crystal(lattice, [("Si", [1 / 3, 0.3, 2 / 3]), ("C", [2 / 3, 0.3, 1 / 3])], 11, (2, 1, 2))
    run_pw(sheet.text(solids / "pseudos" / "pbe"), tmp_path)
    result = sb.invert(sb.read_calculation(tmp_path / "pw.save"))
    average, (error,) = Average(result, "b"), long_wave_errors(result, tmp_path / "pw.save")
    density, errors = average.values(result.reference), average.values(error)
    is_determined = density >= result.density_floor
    inside = np.abs(errors - np.average(errors, weights=density)) < average.widths(result.v_xc_band)
    assert inside[is_determined].mean() > 0.8
    assert result.surface.data_end == pytest.approx(12 * is_determined.mean(), abs=0.7)
