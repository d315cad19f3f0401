"""Fundamental gaps on meshes that miss the edges, against pw.x's own levels at many other points."""

import re

import numpy as np
import pytest
from espresso import DATA_SETS, crystal, needs_data_sets, needs_pw, run_input
from support import long

import sable_hpc as sb
from sable_hpc.model.units import ELECTRONVOLT

pytestmark = [*needs_pw, needs_data_sets]

_PAIR = "{} 0 0 0", "{} .25 .25 .25"
# In pw.x's reciprocal vectors: from Γ to X, and L; from K to M, and Γ.
FCC = [*np.linspace(0, 0.5, 41)[:, None] * [1, 0, 1], [0.5, 0.5, 0.5]]
HEXAGONAL = [*np.linspace([1 / 3, 1 / 3, 0], [0.5, 0, 0], 7), [0, 0, 0]]


def zinc_blende(keys, first, second, mesh, files=None):
    positions = [line.format(each) for line, each in zip(_PAIR, (first, second), strict=True)]
    return crystal(
        f"ibrav = 2, {keys}", files or {each: f"{each}.upf" for each in (first, second)}, positions, mesh
    )


SOLIDS = {
    "silicon": (zinc_blende("celldm(1) = 10.26, ecutwfc = 24", "Si", "Si", "4 4 4 1 1 1"), FCC, False),
    "GaAs": (zinc_blende("celldm(1) = 10.5, ecutwfc = 50", "Ga", "As", "2 2 2 1 1 1"), FCC, True),
    "ultrasoft diamond": (
        zinc_blende(
            "celldm(1) = 6.74, ecutwfc = 27, ecutrho = 200",
            "C",
            "C",
            "3 3 3 0 0 0",
            {"C": "C.pbe-rrkjus.UPF"},
        ),
        FCC,
        False,
    ),
    "sheet": (
        crystal(
            "ibrav = 4, celldm(1) = 4.74, celldm(3) = 4, ecutwfc = 40",
            {"B": "B.upf", "N": "N.upf"},
            ["B 0.333333333333 0.666666666667 0", "N 0.666666666667 0.333333333333 0"],
            "4 4 1 0 0 0",
        ),
        HEXAGONAL,
        None,
    ),
}


def own_gap(text, points, folder, filled):
    head = text[: text.index("K_POINTS")].replace("outdir", "calculation = 'bands', outdir")
    head = head.replace("ibrav", f"nbnd = {filled + 2}, ibrav")
    lines = [f"{head}K_POINTS crystal", str(len(points)), *(" ".join(map(str, [*k, 1])) for k in points)]
    save = run_input("\n".join(lines) + "\n", folder, after=text)[0]
    rows = re.findall(r"<eigenvalues[^>]*>([^<]+)", (save / "data-file-schema.xml").read_text())
    levels = np.array([row.split() for row in rows], float)
    return levels[:, filled].min() - levels[:, filled - 1].max()


@pytest.mark.parametrize("name", ["silicon", "ultrasoft diamond", "sheet", *long("GaAs")])
def test_the_fundamental_gap_is_that_of_pw(name, solids):
    text, points, is_direct = SOLIDS[name]
    folder = DATA_SETS if "ultrasoft" in name else solids / "pseudos" / "pbe"
    result = sb.invert(sb.read_calculation(run_input(text, folder)[0]))
    true = own_gap(text, points, folder, round(result.basis.system.electrons / 2))
    assert abs(result.fundamental_gap - true) < min(0.02 * ELECTRONVOLT, result.fundamental_gap_error)
    assert result.gap > true + 0.02 * ELECTRONVOLT and is_direct in (None, result.band_edges.is_direct)


def test_a_magnets_fermi_level_is_that_of_the_spin_that_has_a_fermi_surface():
    keys = "ibrav = 2, celldm(1) = 6.65, ecutwfc = 22, ecutrho = 180, nspin = 2,\n"
    keys += " starting_magnetization(1) = 0.5, occupations = 'smearing', smearing = 'mv', degauss = 0.02"
    save = run_input(crystal(keys, {"Ni": "Ni.pbe-nd-rrkjus.UPF"}, ["Ni 0 0 0"], "3 3 3 0 0 0"))[0]
    found = sb.read_calculation(save)
    levels, result = found.density.levels, sb.invert(found)
    true = levels.fermi_levels[0] - levels.eigenvalues.min()
    assert abs(result.occupied_width - true) < result.occupied_width_error < 0.05 * ELECTRONVOLT


def test_an_ion_whose_box_is_too_small_has_no_band_edges_and_no_level():
    keys = "ibrav = 1, celldm(1) = 9, ecutwfc = 10, tot_charge = 1, assume_isolated = 'mt'"
    save = run_input(crystal(keys, {"Al": "Al.pz-vbc.UPF"}, ["Al 0 0 0"], "1 1 1 0 0 0"))[0]
    result = sb.invert(sb.read_calculation(save))
    assert (
        result.fundamental_gap is None and "too thin" in result.withheld["work_function"] and result.gap > 0
    )
