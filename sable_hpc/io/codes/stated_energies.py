"""A calculation's Coulomb energies and the sum of its terms, recomputed from its density alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.io.codes.espresso_boundaries import Contribution, overlap
from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import ENERGY_TOLERANCE, Statement
from sable_hpc.model.system import System, valences
from sable_hpc.terms.ewald import ewald_energy


def checked_statement(
    output: CodeOutput, system: System, corrections: Sequence[Contribution], boundary_energy: float
) -> tuple[Statement, list[FailedPremise]]:
    """With its imbalance; and a failure if its charges interact otherwise than ours."""
    stated, density = output.statement, output.densities[0]
    squares = ((output.m @ output.cell.reciprocal) ** 2).sum(axis=1)
    hartree = overlap(system, system.interaction(squares) * density, density) / 2
    ions = ewald_energy(system.cell, system.positions, valences(system))
    if not (stated.total is None or stated.bands is None or stated.xc is None or stated.xc_potential is None):
        of_terms = stated.bands - hartree - stated.xc_potential + stated.xc + ions + boundary_energy
        stated = replace(stated, imbalance=stated.total - stated.dispersion - of_terms)
    # The Hartree energy is a square, and may be of a density that differs by the calculation's own error.
    unsettled = 2 * math.sqrt(2 * np.pi * hartree) * output.scf_error
    terms = {
        "Hartree": (stated.hartree, hartree + sum(each.hartree for each in corrections), unsettled),
        "Ewald": (stated.ions, ions + sum(each.ions for each in corrections), 0.0),
    }
    return stated, [
        FailedPremise(
            Premise.EXTERNAL_POTENTIAL,
            f"the calculation's {name} energy is {theirs:.6f} hartree, but its density and atoms give "
            f"{ours:.6f}. It has a boundary or a charge that we lack, or its files are of two runs",
        )
        for name, (theirs, ours, allowed) in terms.items()
        if theirs is not None and abs(theirs - ours) > ENERGY_TOLERANCE + allowed
    ]
