"""What a calculation states of its own energy, in hartree per cell, to be checked against its density."""

from dataclasses import dataclass

from sable_hpc.model.premises import FailedPremise

ENERGY_TOLERANCE = 1e-4  # hartree per cell, to which a printed E_xc is the calculation's own


@dataclass(frozen=True, kw_only=True)
class Statement:
    """Each term is None if the files lack it."""

    total: float | None = None  # with -T S
    dispersion: float = 0.0
    hartree: float | None = None
    ions: float | None = None
    xc: float | None = None  # of the semilocal functional alone
    xc_potential: float | None = None  # ∫ v_xc ρ
    bands: float | None = None  # the sum of the occupied levels, with -T S
    # The total less that which the bands and these terms give. A reader finds it with our Coulomb energies.
    imbalance: float | None = None
    # Whether it has no hybrid, meta-GGA or Hubbard term, of which it states too little.
    is_semilocal: bool = False
    functional: str = ""  # its LDA or GGA, as `functional_named` takes it
    is_of_later_run: bool = False  # which has kept the density, so that the user has had to name its mesh
    suspicions: tuple[FailedPremise, ...] = ()  # that hold unless the audit finds no effect

    def without_energies(self) -> "Statement":
        """For a run that has only kept another's density."""
        return Statement(is_semilocal=self.is_semilocal, functional=self.functional)
