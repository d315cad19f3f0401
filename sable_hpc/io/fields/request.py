"""What is asked of a file of a field, and the choice of its units from that and from what it states."""

from collections.abc import Sequence
from dataclasses import dataclass

from sable_hpc.errors import InputError
from sable_hpc.io.fields.stated_units import Stated
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice

NAMES = {"density": ("density", "rho", "ρ", "dens", "n"), "potential": ("v_ext", "vext", "potential", "v")}


@dataclass(frozen=True, kw_only=True)
class Request:
    quantity: str
    cell: Lattice | None
    electrons: float | None
    column: int | str | None
    coordinates: Sequence[int | str] | None
    dataset: str | None
    length_unit: str | None
    value_unit: str | None
    endpoint: bool | None
    has_error_column: bool = False

    def lengths(self, stated: Stated, notes: list[str]) -> str:
        """The unit of the coordinates."""
        if self.length_unit is not None:
            return _overruling(self.length_unit, stated.length, "length_unit", notes)
        unit = stated.one("length", "length_unit")
        if unit is None and not stated.atomic:
            if stated.per - {"bohr"} and self.quantity == "density":
                raise InputError(
                    "it states the unit of the density but not that of the coordinates: set length_unit"
                )
            if stated.in_passing - {"bohr"}:
                notes.append(
                    "the file mentions another unit, but its lengths were read in bohr (key length_unit)"
                )
        if unit not in (None, "bohr"):
            notes.append(f"lengths were read in {unit}, as the file says")
        return unit or "bohr"

    def factor(self, stated: Stated, usual: str, dimension: int, notes: list[str]) -> float:
        """That turns the values into atomic units. `usual` is their unit if nothing else says."""
        is_density = self.quantity == "density"
        kind = "per" if is_density else "energy"
        if self.value_unit is not None:
            unit = _overruling(self.value_unit, getattr(stated, kind), "value_unit", notes)
        else:
            atomic = ("bohr" if is_density else "hartree") if stated.atomic else usual
            unit = stated.one(kind, "value_unit") or atomic
            if unit != usual:
                notes.append(
                    f"the {self.quantity} was read {'per' if is_density else 'in'} {unit}, as the file says"
                )
        return units.LENGTHS[unit] ** -dimension if is_density else units.ENERGIES[unit]


def _overruling(given: str, stated: set[str], key: str, notes: list[str]) -> str:
    if stated and given not in stated:
        notes.append(f"{key} = {given} was used, though the file says {', '.join(sorted(stated))}")
    return given
