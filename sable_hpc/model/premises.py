"""What must be true of a density's source for a number from its inversion to mean what its name says."""

from dataclasses import dataclass
from enum import StrEnum


class Premise(StrEnum):
    # The kinetic energy and the projectors are the source's, and the density is of its ground state. If not,
    # v_s has absorbed the difference, and its levels are not the Kohn-Sham ones.
    OPERATORS = "operators"
    # v_ext holds every local term of the source but Hartree's, exchange and correlation. If not, v_s and its
    # levels are still right, but what is left of it is not v_xc.
    EXTERNAL_POTENTIAL = "external potential"
    # The same for a term that acts on the spins alone, such as an applied magnetic field.
    EXTERNAL_FIELD = "external field"
    # The total energy has no part that the model lacks or counts otherwise, such as another -T S.
    ENERGY_TERMS = "energy terms"
    # The data determine the potential where the band edges lie.
    BAND_EDGES = "band edges"


@dataclass(frozen=True)
class FailedPremise:
    premise: Premise
    reason: str  # a clause that can follow "is withheld, because", with a remedy if there is one


class Withheld(Exception):
    """An observable's own premise fails. Its message is a reason, as that of a `FailedPremise` is."""
