"""Work functions against pw.x's own potential, and its corrections for a vacuum."""

import re

import numpy as np
import pytest
from espresso import needs_pw, own_xc_energy, run_input
from support import long

import sable_hpc as sb
from sable_hpc.benchmark.espresso import plotted, true_potentials
from sable_hpc.model.samples import interpolant
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = needs_pw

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


def true_work_function(save, fraction):
    """From pw.x's potential in the plane at that height, in eV."""
    text = (save / "data-file-schema.xml").read_text()
    top = float(re.search(r"<(?:fermi_energy|highestOccupiedLevel)>([^<]+)", text)[1])
    profile = true_potentials(save, 1)[0].mean(axis=(0, 1))
    places = (round(fraction * len(profile)) + np.arange(-2, 3)) % len(profile)
    return (profile[places].mean() - top) / ELECTRONVOLT


@pytest.mark.parametrize("functional", ["pbe", *long("blyp")])
def test_the_work_function_of_aluminium_is_that_of_pw(functional, solids):
    text = (solids / "espresso" / "al-slab.in").read_text()
    save = calculated(solids, text.replace("ecutwfc=16", f"ecutwfc=16, input_dft='{functional}'"))
    result = sb.invert(sb.read_calculation(save))
    miss = abs(result.work_function / ELECTRONVOLT - true_work_function(save, 0.0))
    assert result.guide == "lda" and miss < 0.15 and miss < result.work_function_error / ELECTRONVOLT < 0.6


def test_a_dipole_correction_gives_both_sides_and_leaves_no_sawtooth(solids):
    save = calculated(solids, DIPOLE)
    result = sb.invert(sb.read_calculation(save), guide="pbe")
    found = np.array(result.work_functions) / ELECTRONVOLT
    true = [true_work_function(save, each) for each in (0.88, 0.1)]
    assert abs(true[0] - true[1]) > 1 and found == pytest.approx(true, abs=0.15)
    assert np.abs(found - true).max() < result.work_function_error / ELECTRONVOLT
    profile = sb.compare(result, "lda").difference[0].sample((24, 24, 100))[1].mean(axis=(0, 1))
    step = profile[75:93].mean() - profile[7:25].mean()
    assert abs(step) / ELECTRONVOLT < 0.1 and "absorbs" not in " ".join(result.notes)


@pytest.mark.parametrize("kind", ["dipole", "sheet", "molecule"])
def test_a_correction_for_a_vacuum_is_part_of_the_external_potential(kind, solids):
    water = (solids / "espresso" / "water.in").read_text()
    molecule = water.replace("ecutwfc = 60", "ecutwfc = 25, assume_isolated = 'mt', input_dft = 'pz'")
    save = calculated(solids, {"dipole": DIPOLE, "sheet": SHEET, "molecule": molecule}[kind])
    found = sb.read_calculation(save)
    basis, space = found.basis, found.basis.fields
    true = space.field(interpolant(plotted(save, "plot_num = 11", "electrostatic"), space.m))
    if kind != "molecule":  # whose correction pp.x leaves out
        assert np.ptp(np.asarray(basis.v_ext + basis.hartree_potential(found.density) - true)) < 1e-5
    result = sb.invert(found, epsilon=1e-4, guide="lda")  # the correction is on trial, and not the inversion
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=2e-5)
