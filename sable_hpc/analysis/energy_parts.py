"""The parts of a reference density's energy, as a result holds them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Decomposition:
    """The energy of the reference density, in hartree per cell. The first six sum to the `total`.

    Attributes:
        non_interacting: T_s, with the projectors' energy. It includes -T S of a smearing, and PAW's
            one-centre terms.
        external: Of the local external potential.
        hartree: E_H.
        ions: Ewald's sum, with the constant of any correction for a vacuum.
        dispersion: A correction such as Grimme's, which depends on the atoms alone.
        xc: The rest of the total, if that is known.
        total: As it was given, or as the calculation or the ground state had it.
        error: The half-width of `non_interacting` and of `xc`. It leaves out any error of the total, and of
            the density itself.
        exchange: Fock's exchange of the Kohn-Sham orbitals, if v_xc has been split.
        correlation: `xc` less that.
    """

    non_interacting: float
    external: float
    hartree: float
    ions: float
    dispersion: float = 0.0
    xc: float | None = None
    total: float | None = None
    error: float
    exchange: float | None = None
    correlation: float | None = None
