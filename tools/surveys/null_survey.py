"""Null tests: semilocal densities of pw.x, inverted as if a non-local operator had made them.

Their potentials and gaps are known, so they show whether the band and the gap's error hold. No density is
of the guide's functional, which would hand over the answer.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.benchmark.espresso import (
    DATA_SETS,
    FACE_CENTRED,
    Crystal,
    band_against_pw,
    errors_against_pw,
    run_pw,
    two_atoms,
)
from sable_hpc.inversion.invert import invert
from sable_hpc.io.codes.calculation import read_calculation
from sable_hpc.model.units import ELECTRONVOLT

_WIDEST = 4.0  # times the true error, for a band that is of use
_NARROW = 1.5e-3  # hartree; a band that is of use whatever the error
_SMEARED = "occupations = 'smearing', degauss = 0.03,"
_FERROMAGNET = "nspin = 2, starting_magnetization(1) = 0.4"
_ANTIFERROMAGNET = (
    "nspin = 2, tot_magnetization = 0, starting_magnetization(1) = 0.5, starting_magnetization(2) = -0.5"
)


@dataclass(frozen=True)
class NullTest:
    """`crystal.files` name Debian's data sets. Without them the pseudopotentials are norm-conserving."""

    crystal: Crystal
    functional: str
    guide: str = "lda"

    def calculate(self, pseudopotentials: Path, folder: Path) -> Path:
        """The `.save` folder of pw.x."""
        settings = f"{self.crystal.settings}\n input_dft = '{self.functional}'"
        crystal = replace(self.crystal, settings=settings, threshold=1e-11)
        run_pw(crystal.text(DATA_SETS if crystal.files else pseudopotentials), folder)
        return folder / "pw.save"


def _binary(elements: str, side: float, place: float, e_cut: float, settings: str, **files: str) -> Crystal:
    crystal = two_atoms(elements, side, place, e_cut, mesh=3, shift=False)
    return replace(crystal, settings=settings, files=files)


def _displaced(crystal: Crystal) -> Crystal:
    """With only an inversion left of its symmetry, or nothing."""
    first, (element, position) = crystal.atoms
    moved = np.add(position, [0.02, -0.01, 0.005])
    return replace(crystal, atoms=[first, (element, moved)], mesh=(2, 2, 2))


def _sheet(e_cut: float, settings: str, **files: str) -> Crystal:
    lattice = 4.74 * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 4.5]])
    atoms = [("B", [1 / 3, 2 / 3, 0.5]), ("N", [2 / 3, 1 / 3, 0.5])]
    return Crystal(lattice, atoms, e_cut, (3, 3, 1), settings=settings, files=files)


def _nickel_oxide(nickel: str, oxygen: str) -> Crystal:
    atoms = [("Ni1", [0] * 3), ("Ni2", [0.5] * 3), ("O", [0.25] * 3), ("O", [0.75] * 3)]
    settings = f"ecutrho = 200, nbnd = 20, {_ANTIFERROMAGNET}"
    files = {"Ni1": nickel, "Ni2": nickel, "O": oxygen}
    return Crystal(3.94 * (1 + np.eye(3)[::-1]), atoms, 12.5, (2, 2, 2), settings=settings, files=files)


def _metal(element: str, lattice: Any, e_cut: float, settings: str, **files: str) -> Crystal:
    atoms = [(element, [0] * 3)]
    return Crystal(lattice, atoms, e_cut, (4, 4, 4), True, f"{_SMEARED} {settings}", files)


_BODY_CENTRED = 0.5 * np.array([[1.0, 1, 1], [-1, 1, 1], [-1, -1, 1]])
_ULTRASOFT_SILICON = "Si.pbe-nl-rrkjus_psl.1.0.0.UPF"
_PAW_CARBON = "C.pbe-n-kjpaw_psl.0.1.UPF"

# The rule of the band was chosen on these, and never on those that are held out.
DESIGN_SET = {
    "Si": NullTest(_binary("Si Si", 10.26, 0.25, 12, "nbnd = 6"), "blyp"),
    "MgO": NullTest(_binary("Mg O", 7.96, 0.5, 35, "nbnd = 10"), "pbe"),
    "NaCl": NullTest(_binary("Na Cl", 10.66, 0.5, 30, "nbnd = 10"), "blyp", "pbe"),
    "ZnS": NullTest(_binary("Zn S", 10.22, 0.25, 35, "nbnd = 15"), "pbesol"),
    "Al": NullTest(_metal("Al", 7.63 * FACE_CENTRED, 12, "smearing = 'mv'"), "pbe"),
    "BN sheet": NullTest(_sheet(25, "nbnd = 7"), "blyp"),
    "NiO, ultrasoft": NullTest(_nickel_oxide("Ni.pbe-nd-rrkjus.UPF", "O.pbe-rrkjus.UPF"), "pbe"),
    "Cu, ultrasoft": NullTest(
        _metal("Cu", 6.73 * FACE_CENTRED, 15, "smearing = 'mv', ecutrho = 300", Cu="Cu.pz-d-rrkjus.UPF"),
        "pz",
        "pbe",
    ),
    "Diamond, PAW": NullTest(_binary("C C", 6.74, 0.25, 20, "ecutrho = 240, nbnd = 6", C=_PAW_CARBON), "pbe"),
    "SiC, ultrasoft": NullTest(
        _binary(
            "Si C", 8.24, 0.25, 15, "ecutrho = 240, nbnd = 6", Si=_ULTRASOFT_SILICON, C="C.pbe-rrkjus.UPF"
        ),
        "blyp",
        "pbe",
    ),
    "LiF": NullTest(_binary("Li F", 7.61, 0.5, 30, "nbnd = 7"), "blyp"),
    "GaAs": NullTest(_binary("Ga As", 10.68, 0.25, 30, "nbnd = 16"), "pz", "pbe"),
    "AlP, displaced": NullTest(_displaced(_binary("Al P", 10.32, 0.25, 14, "nbnd = 6")), "pbe"),
    "KCl": NullTest(_binary("K Cl", 11.89, 0.5, 25, "nbnd = 10"), "pbe"),
    "Si, ultrasoft, displaced": NullTest(
        _displaced(_binary("Si Si", 10.26, 0.25, 12, "ecutrho = 160, nbnd = 6", Si=_ULTRASOFT_SILICON)), "pbe"
    ),
    "Fe, ultrasoft": NullTest(
        _metal(
            "Fe",
            5.35 * _BODY_CENTRED,
            15,
            f"ecutrho = 300, {_FERROMAGNET}",
            Fe="Fe.pbe-nd-rrkjus.UPF",
        ),
        "pbe",
    ),
    "NiO, PAW": NullTest(
        _nickel_oxide("Ni.pbesol-n-kjpaw_psl.0.1.UPF", "O.pbesol-n-kjpaw_psl.0.1.UPF"), "pbesol"
    ),
    "BN sheet, PAW": NullTest(
        _sheet(
            18, "ecutrho = 200, nbnd = 7", B="B.pbe-n-kjpaw_psl.1.0.0.UPF", N="N.pbe-n-kjpaw_psl.1.0.0.UPF"
        ),
        "pbe",
    ),
    "ZnO": NullTest(_binary("Zn O", 8.75, 0.25, 35, "nbnd = 15"), "blyp", "pbe"),
    "LiI, PAW": NullTest(
        _binary(
            "Li I",
            11.3,
            0.5,
            18,
            "ecutrho = 200, nbnd = 7",
            Li="Li.pbesol-s-kjpaw_psl.0.2.1.UPF",
            I="I.pbe-n-kjpaw_psl.1.0.0.UPF",
        ),
        "pbe",
    ),
}
HELD_OUT = {
    "Ge": NullTest(_binary("Ge Ge", 10.69, 0.25, 30, "nbnd = 16"), "pbe"),
    "CuCl": NullTest(_binary("Cu Cl", 10.22, 0.25, 35, "nbnd = 15"), "blyp", "pbe"),
    "MgS": NullTest(_binary("Mg S", 9.83, 0.5, 30, "nbnd = 10"), "pz", "pbe"),
    "NaF": NullTest(_binary("Na F", 8.73, 0.5, 35, "nbnd = 10"), "pbesol"),
    "LiH, displaced": NullTest(_displaced(_binary("Li H", 7.72, 0.5, 28, "nbnd = 4")), "blyp"),
    "Ni, ultrasoft": NullTest(
        _metal("Ni", 6.65 * FACE_CENTRED, 14, f"ecutrho = 280, {_FERROMAGNET}", Ni="Ni.pbe-nd-rrkjus.UPF"),
        "pbe",
    ),
    "Cu, PAW": NullTest(_metal("Cu", 6.83 * FACE_CENTRED, 18, "ecutrho = 240", Cu="Cu.pbe-kjpaw.UPF"), "pbe"),
    "BN sheet, ultrasoft": NullTest(
        _sheet(
            18, "ecutrho = 200, nbnd = 7", B="B.pbe-n-rrkjus_psl.1.0.0.UPF", N="N.pbe-n-rrkjus_psl.1.0.0.UPF"
        ),
        "pz",
        "pbe",
    ),
    "Diamond, ultrasoft, displaced": NullTest(
        _displaced(_binary("C C", 6.74, 0.25, 15, "ecutrho = 240, nbnd = 6", C="C.pbe-rrkjus.UPF")),
        "blyp",
        "pbe",
    ),
    "Cubic BN, PAW": NullTest(
        _binary(
            "B N",
            6.83,
            0.25,
            20,
            "ecutrho = 240, nbnd = 6",
            B="B.pbe-n-kjpaw_psl.0.1.UPF",
            N="N.pbe-kjpaw.UPF",
        ),
        "pbe",
    ),
}


@dataclass(frozen=True)
class Verdict:
    """Of the worse spin, in hartree. Errors of the potential are density-weighted rms of its long waves."""

    covered: float  # the share of the points with a density above 1e-3 that lie in the band
    error: float
    band: float
    gap_miss: float | None  # None for a metal
    gap_error: float

    @property
    def is_sharp(self) -> bool:
        return self.band <= max(_WIDEST * self.error, _NARROW)

    @property
    def holds_gap(self) -> bool:
        return self.gap_miss is None or abs(self.gap_miss) <= self.gap_error

    def __str__(self) -> str:
        text = f"covers {self.covered:.0%}; error {self.error:.1e}, band {self.band:.1e}"
        if self.gap_miss is None:
            return text
        return (
            f"{text}; gap off by {self.gap_miss / ELECTRONVOLT:+.4f} ± {self.gap_error / ELECTRONVOLT:.4f} eV"
        )


def judge(test: NullTest, save: Path, as_non_local: bool = True) -> Verdict:
    """As a density of unknown making, the inversion may not consult the calculation's own levels."""
    calculation = read_calculation(save, backend="numpy")
    assert calculation.density.levels is not None
    true_gap = calculation.density.levels.gap
    density = replace(calculation.density, local=not as_non_local, levels=None)
    result = invert(calculation.basis, density, guide=test.guide)
    if result.gap_error is None:
        return Verdict(0.0, np.inf, np.inf, np.inf, 0.0)
    covered, band = band_against_pw(result, save)
    miss = result.gap - true_gap if true_gap else None
    return Verdict(covered, errors_against_pw(result, save)[0], band, miss, result.gap_error)
