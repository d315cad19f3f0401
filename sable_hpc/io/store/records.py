"""Results as flat records: numbers and text, which become attributes, and arrays, which become datasets."""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeAlias, get_args, get_origin, get_type_hints

import numpy as np

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.one_centre import Spheres
from sable_hpc.solvers.results import Energies, GroundState, Result

Record: TypeAlias = dict[str, Any]  # "/" in a key makes a subgroup


def encode(value: Any, prefix: str = "") -> Record:
    """The fields of a dataclass. Those that are None are left out."""
    record: Record = {}
    for name in (field.name for field in fields(value)):
        if isinstance(item := getattr(value, name), PlaneWaveBasis):
            record |= {} if item.spheres is None else encode(item.spheres, f"{prefix}spheres/")
        elif isinstance(item, Energies):
            record |= {
                f"{prefix}{name}/{key}": float(each) for key, each in {**item, "total": item.total}.items()
            }
        elif isinstance(item, Field):
            record[prefix + name] = item.coefficients
        elif is_dataclass(item):
            record |= encode(item, f"{prefix}{name}/")
        elif isinstance(item, tuple):
            record[prefix + name] = "\n".join(item)
        elif item is not None:
            record[prefix + name] = item.item() if isinstance(item, np.generic) else item
    return record


def encode_result(result: Result) -> Record:
    """With what a reader of plain HDF5 would otherwise have to derive."""
    derived: Record = (
        {} if result.is_correlated else {"direct_gap": result.direct_gap, "gamma_gap": result.gamma_gap}
    )
    if result.magnetisation is not None:
        derived |= {"moment": float(result.moment), "absolute_moment": result.absolute_moment}
    if isinstance(result, GroundState):
        derived["spin_squared"] = result.spin_squared
    if isinstance(result, Inversion):
        derived |= {
            "v_h": result.v_h.coefficients,
            "lieb": result.lieb,
            "vxc_norm": result.vxc_norm,
            "density_floor": result.density_floor,
            "distance_l2": (result.density - result.reference).norm("L2"),
            "u_norm": result.u.norm("X*", gamma=result.gamma),
        }
    return encode(result) | {name: value for name, value in derived.items() if value is not None}


@cache
def _types(kind: Any) -> dict[str, Any]:
    """Of a dataclass's fields, without their None."""
    hints = get_type_hints(kind).items()
    return {name: get_args(hint)[0] if type(None) in get_args(hint) else hint for name, hint in hints}


def _places(stored: np.ndarray, wanted: np.ndarray) -> np.ndarray | slice:
    """Where each of the `wanted` indices lies among the `stored` ones."""
    if np.array_equal(stored, wanted):
        return slice(None)
    here, there = np.lexsort(stored.T), np.lexsort(wanted.T)
    if not np.array_equal(stored[here], wanted[there]):
        raise InputError("the file's plane waves are not those of its cell and cut-off: it is damaged")
    return here[np.argsort(there)]


class Decoder:
    """Reads fields and orbitals by the indices that the file stores, in whatever order they are."""

    def __init__(self, basis: PlaneWaveBasis, stored: Record) -> None:
        self.basis = basis
        self._fields, self._waves = (
            _places(stored["field_m"], basis.fields.m),
            _places(stored["orbital_m"], basis.m),
        )

    def field(self, coefficients: np.ndarray) -> Field:
        return self.basis.fields.field(coefficients[self._fields])

    def decode(self, kind: Any, record: Record, prefix: str = "") -> Any:
        values: dict[str, Any] = {}
        for name, of in _types(kind).items():
            key = prefix + name
            if of is PlaneWaveBasis:
                two = "v_spin" in record or "v_local_spin" in record
                values[name] = self.basis if two else self.basis.with_one_potential()
                if "spheres/functional" in record:
                    values[name] = values[name].with_spheres(self.decode(Spheres, record, "spheres/"))
            elif of is Energies:
                parts = {
                    each.removeprefix(key + "/"): record[each]
                    for each in record
                    if each.startswith(key + "/")
                }
                values[name] = Energies({term: each for term, each in parts.items() if term != "total"})
            elif of is not Field and is_dataclass(of):
                if any(other.startswith(key + "/") for other in record):
                    values[name] = self.decode(of, record, key + "/")
            elif key in record:
                values[name] = self._value(name, of, record[key])
        return kind(**values)

    def _value(self, name: str, kind: Any, stored: Any) -> Any:
        if kind is Field:
            return self.field(stored)
        if get_origin(kind) is tuple:
            return tuple(stored.splitlines())
        order = {"orbitals": self._waves}
        order |= dict.fromkeys(("deviations", "of_density", "lost_detail"), self._fields)
        return stored[..., order[name]] if name in order else stored
