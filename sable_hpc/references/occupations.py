"""How an inversion fills its bands, beside how the density's source filled them."""

from dataclasses import replace
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import Statement
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.source import Reference
from sable_hpc.solvers.results import GroundState


def _filled_whole_bands(density: Any) -> bool:
    """With a local potential. The levels of another Hamiltonian may cross on their way to Kohn and Sham's."""
    if isinstance(density, GroundState):
        by_spin = density.occupations.reshape(density.basis.k.spins, len(density.basis.k_fractional), -1)
        is_whole = bool((by_spin == by_spin[:, :1]).all())
        return density.functional is not None and density.has_local_potential and is_whole
    if not isinstance(density, CalculatedDensity) or density.temperature or density.unknown_occupations:
        return False
    return density.local is not False or (density.statement is not None and density.statement.is_semilocal)


def occupation_options(
    density: Any, temperature: float | None = None, smearing: str | None = None, aufbau: str | None = None
) -> dict[str, Any]:
    """What is given, and else what made the density, if it is another code's or a ground state."""
    known = isinstance(density, CalculatedDensity | GroundState)
    if temperature is None and (reason := getattr(density, "unknown_occupations", None)):
        raise InputError(
            f"{reason}. To invert it with a smearing in their place, give temperature and smearing"
        )
    return {
        "temperature": (density.temperature if known else 0.0) if temperature is None else temperature,
        "smearing": smearing or (density.smearing if known else "fermi-dirac"),
        "aufbau": aufbau or ("local" if _filled_whole_bands(density) else "global"),
    }


def _difference(density: CalculatedDensity | GroundState, options: dict[str, Any]) -> str | None:
    used = f"{options['smearing']} smearing of {options['temperature']:g} hartree"
    if unknown := getattr(density, "unknown_occupations", None):
        return f"{unknown}, and {used} takes their place"
    if density.temperature != options["temperature"] or (
        density.temperature and density.smearing != options["smearing"]
    ):
        return f"{used} is not what made the density"
    return None


def with_occupations_checked(reference: Reference, density: Any, options: dict[str, Any]) -> Reference:
    """Other occupations have another -T S. The audit tells whether that matters."""
    if not isinstance(density, CalculatedDensity | GroundState) or not (why := _difference(density, options)):
        return reference
    stated = reference.statement or Statement(total=reference.total_energy)
    if isinstance(density, GroundState):
        stated = replace(stated, xc=density.energy.xc, is_semilocal=density.has_local_potential)
    suspicions = (*stated.suspicions, FailedPremise(Premise.ENERGY_TERMS, f"{why}, so that -T S is another"))
    return replace(
        reference,
        notes=(*reference.notes, why),
        statement=replace(stated, suspicions=suspicions),
        stated_density=reference.density,
    )
