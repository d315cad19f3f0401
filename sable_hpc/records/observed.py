"""The observables that have several parts, as a result holds them."""

from dataclasses import dataclass
from typing import Any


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


@dataclass(frozen=True, kw_only=True)
class Correlation:
    """A correlated reference's `Decomposition` in the symbols of DFT. T_c is a part of E_c."""

    T_s: float
    T_c: float
    E_x: float  # of the Kohn-Sham determinant
    E_c: float
    E_xc: float

    @classmethod
    def of(cls, parts: Any, exact: Any) -> "Correlation":
        """`exact` are the reference's own energies. With atoms T_s and T_c include the projectors'."""
        kinetic, own = exact.kinetic + (exact.non_local or 0.0), parts.non_interacting
        return cls(T_s=own, T_c=kinetic - own, E_x=parts.exchange, E_c=parts.correlation, E_xc=parts.xc)


@dataclass(frozen=True, kw_only=True)
class BandEdges:
    """Where the fundamental gap lies. Levels are in hartree, on the scale of the result's `bands`.

    Attributes:
        valence: The k-point of the highest occupied level, in units of the reciprocal vectors.
        conduction: That of the lowest empty level.
        valence_label: Such as "Γ", or "0.84 of the way from Γ to X"; None for a point without a name.
        conduction_label: Likewise.
        valence_level: The highest occupied level.
        conduction_level: The lowest empty level.
        valence_spin: "up" or "down", if the spins are free.
        conduction_spin: Likewise.
        is_direct: Whether both edges lie at one k-point.
        inversion: If the bands are inverted, as in grey tin: how far the level that should be empty has
            fallen below the multiplet that should be full. The gap is then 0 or less.
        inversion_error: Its half-width.
    """

    valence: tuple[float, ...]
    conduction: tuple[float, ...]
    valence_label: str | None = None
    conduction_label: str | None = None
    valence_level: float
    conduction_level: float
    valence_spin: str | None = None
    conduction_spin: str | None = None
    is_direct: bool
    inversion: float | None = None
    inversion_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class Surface:
    """What an inversion has found of its vacuum, in hartree and bohr.

    Attributes:
        axes: The lattice vectors that cross it: one for a slab or a sheet, and three for a molecule.
        upper_work_function: Of the side that faces along the lattice vector; None if it is withheld.
        lower_work_function: Of the other side.
        highest_level: The level that they are measured from, on the scale of v_ext + v_H.
        data_end: How far beyond the atoms the density determines the potential.
        tail_error: The error of v_xc far beyond there.
    """

    axes: str
    upper_work_function: float | None = None
    lower_work_function: float | None = None
    highest_level: float | None = None
    data_end: float
    tail_error: float
