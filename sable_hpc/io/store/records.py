"""Results as flat records: numbers and text, which become attributes, and arrays, which become datasets."""

from dataclasses import fields, is_dataclass
from functools import cache
from itertools import takewhile
from typing import Any, TypeAlias, get_args, get_origin, get_type_hints

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError
from sable_hpc.io.store.large_arrays import Reordered
from sable_hpc.model.one_centre import Spheres
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.stored_rows import OnDisk
from sable_hpc.solvers.results import Energies, GroundState, Result

Record: TypeAlias = dict[str, Any]  # "/" in a key makes a subgroup

# A file holds each component of a field under its released name.
_COMPONENTS = {
    "density_components": ("density", "magnetisation"),
    "reference_components": ("reference", "reference_magnetisation"),
    "u_components": ("u", "u_spin"),
    "v_s_components": ("v_s", "v_spin"),
    "v_xc_components": ("v_xc", "v_spin"),
    "v_x_components": ("v_x", "v_x_spin"),
    "v_local_components": ("v_local", "v_local_spin"),
    "v_tau_components": ("v_tau", "v_tau_spin"),
}
_SPIN_BANDS = "v_xc_band_up/", "v_xc_band_down/"


def _keys(name: str, is_vector: bool) -> tuple[str, ...]:
    scalar, spin = _COMPONENTS[name]
    return (scalar, *(f"{spin}_{axis}" for axis in "xyz")) if is_vector else (scalar, spin)


def encode_components(name: str, field: SpinField) -> Record:
    return {
        key: each.coefficients
        for key, each in zip(_keys(name, field.vector is not None), field, strict=False)
    }


def encode(value: Any, prefix: str = "") -> Record:
    """The fields of a dataclass. Those that are None are left out."""
    record: Record = {}
    for name in (field.name for field in fields(value)):
        item = getattr(value, name)
        if name == "stored_orbitals":
            record[prefix + "orbitals"] = item
        elif name == "spin_bands":
            for folder, band in zip(_SPIN_BANDS, item, strict=False):
                record |= encode(band, folder)
        elif isinstance(item, SpinField):
            record |= encode_components(name, item)
        elif isinstance(item, PlaneWaveBasis):
            record |= {} if item.system.unpaired is None else {"moment": float(item.system.unpaired)}
            record |= {} if item.spheres is None else encode(item.spheres, f"{prefix}spheres/")
        elif isinstance(item, Energies):
            record |= {
                f"{prefix}{name}/{key}": float(each) for key, each in {**item, "total": item.total}.items()
            }
        elif isinstance(item, Field):
            record[prefix + name] = item.coefficients
        elif is_dataclass(item):
            record |= encode(item, f"{prefix}{name}/")
        elif isinstance(item, dict):
            record |= {f"{prefix}{name}/{key}": each for key, each in item.items()}
        elif isinstance(item, tuple):
            record[prefix + name] = "\n".join(map(str, item))
        elif item is not None:
            record[prefix + name] = item.item() if isinstance(item, np.generic) else item
    if "withheld/v_xc" in record:
        record["v_rest"] = record.pop("v_xc")
    return record


def encode_result(result: Result) -> Record:
    """With what a reader of plain HDF5 would otherwise have to derive."""
    derived: Record = (
        {} if result.is_correlated else {"direct_gap": result.direct_gap, "gamma_gap": result.gamma_gap}
    )
    if result.magnetisation_vector is not None:
        derived["moment"] = result.moment
    if len(result.density_components) > 1:
        derived |= {"absolute_moment": result.absolute_moment}
    if isinstance(result, GroundState):
        derived["spin_squared"] = result.spin_squared
    if isinstance(result, Inversion):
        derived |= {
            "v_h": result.v_h.coefficients,
            "lieb": result.lieb,
            "vacuum_level": result.vacuum_level,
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

        if not isinstance(self._waves, slice):
            self._waves = np.concatenate(
                [self._waves + part * len(basis.m) for part in range(basis.spin.parts)]
            )

    def field(self, coefficients: np.ndarray) -> Field:
        return self.basis.fields.field(coefficients[self._fields])

    def decode(self, kind: Any, record: Record, prefix: str = "") -> Any:
        values: dict[str, Any] = {}
        for name, of in _types(kind).items():
            key = prefix + name
            if name == "stored_orbitals":
                values[name] = self._orbitals(record[prefix + "orbitals"])
            elif name in _COMPONENTS:
                keys = _keys(name, self.basis.system.has_spinors)
                if name == "v_xc_components" and "v_rest" in record:
                    keys = ("v_rest", *keys[1:])
                present = [self.field(record[each]) for each in takewhile(record.__contains__, keys)]
                values[name] = SpinField.of(*present) if present else None
            elif name == "spin_bands":
                folders = [each for each in _SPIN_BANDS if any(other.startswith(each) for other in record)]
                values[name] = tuple(self.decode(ErrorBand, record, folder) for folder in folders)
            elif of is PlaneWaveBasis:
                values[name] = self._basis_of(record)
            elif of is Energies or get_origin(of) is dict:
                parts = {
                    each.removeprefix(key + "/"): record[each]
                    for each in record
                    if each.startswith(key + "/")
                }
                parts.pop("total", None)
                values[name] = of(parts)
            elif of is not Field and is_dataclass(of):
                if any(other.startswith(key + "/") for other in record):
                    values[name] = self.decode(of, record, key + "/")
            elif key in record:
                values[name] = self._value(name, of, record[key])
            elif f"withheld/{key.replace('/', '.')}" in record:
                values[name] = None
        return kind(**values)

    def _basis_of(self, record: Record) -> PlaneWaveBasis:
        basis = self.basis
        if (
            "moment" in record and not basis.system.has_spinors and record["moment"] != basis.system.unpaired
        ):  # the ground state has found it
            basis = basis.with_unpaired(record["moment"])
        if not {"v_spin", "v_local_spin", "v_spin_x", "v_local_spin_x"} & record.keys():
            basis = basis.with_one_potential()
        if "spheres/functional" in record:
            basis = basis.with_spheres(self.decode(Spheres, record, "spheres/"))
        return basis

    def _value(self, name: str, kind: Any, stored: Any) -> Any:
        if kind is Field:
            return self.field(stored)
        if get_origin(kind) is tuple:
            return tuple(map(get_args(kind)[0], stored.splitlines()))
        is_series = name in ("deviations", "of_density", "lost_detail", "changes")
        return stored[..., self._fields] if is_series else stored

    def _orbitals(self, stored: np.ndarray | OnDisk) -> np.ndarray | OnDisk:
        return Reordered(stored, self._waves) if isinstance(stored, OnDisk) else stored[..., self._waves]
