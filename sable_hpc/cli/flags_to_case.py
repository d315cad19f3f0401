"""The case that the flags of `invert` describe, with what they leave out taken from the density's file."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sable_hpc.errors import InputError
from sable_hpc.io.case import schema
from sable_hpc.io.case.case import Case
from sable_hpc.io.codes.calculation import is_calculation
from sable_hpc.io.fields.read import read_field
from sable_hpc.io.text import parse_number, plain_name
from sable_hpc.model.samples import Samples
from sable_hpc.options import BasisOptions, DensityOptions, FileOptions, InversionOptions, SystemOptions
from sable_hpc.references.given import RESCALED_BELOW
from sable_hpc.references.miscount import grid_faults, likely_cause

_LARGEST_DEFAULT_CUT = 256


def _given(arguments: Namespace, *keys: str) -> dict[str, Any]:
    """A list of one stands for its item."""
    found = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    return found | {key: found[key][0] for key in ("column", "dataset") if len(found.get(key, ())) == 1}


def _number_or_word(word: str) -> float | str:
    return word if (value := parse_number(word)) is None else value


def _electrons(samples: Samples) -> int:
    count = round(samples.integral)
    if count < 1 or abs(samples.integral / count - 1) >= RESCALED_BELOW:
        cause = "It may be in other units, on a grid too coarse for its peaks, or of only part of the cell"
        if grid_faults(samples):
            cause = likely_cause(samples.integral, None, samples.cell, samples)
        raise InputError(
            f"the density holds {samples.integral:.6g} electrons, which is no whole number. {cause}. "
            "Or give --electrons"
        )
    if count == 1 and samples.magnetisation is None:
        raise InputError(
            "the density holds 1 electron: it may be of one spin, or normalised to 1. Give --electrons"
        )
    return count


def _cutoff(samples: Samples) -> float:
    """A density has twice the orbitals' wave numbers. In one dimension, spare ones cost little."""
    cell, shape = samples.cell, np.array(samples.values.shape)
    if cell.dimension == 1:
        return float(min(max(4, (shape[0] - 1) // 2), _LARGEST_DEFAULT_CUT))
    highest = (np.pi * shape / np.linalg.norm(cell.vectors, axis=1)).min()
    return round(float(highest / 2 / np.linalg.norm(cell.reciprocal[0])), 2)


def pseudopotentials_of(words: list[str]) -> Any:
    if len(words) == 1 and "=" not in words[0]:
        return words[0]
    if not all("=" in word for word in words):
        raise InputError("--pseudopotentials takes a folder, a GTH family, or ELEMENT=FILE for each element")
    return dict(word.split("=", 1) for word in words)


def _system(arguments: Namespace) -> dict[str, Any]:
    system = _given(arguments, *SystemOptions.model_fields)
    if arguments.lattice is not None:
        if len(arguments.lattice) not in (1, 4, 9):
            raise InputError("--lattice takes a length, or 4 or 9 numbers: the lattice vectors, row by row")
        system["lattice"] = np.reshape(arguments.lattice, (math.isqrt(len(arguments.lattice)), -1)).tolist()
    if arguments.pseudopotentials is not None:
        system["pseudopotentials"] = pseudopotentials_of(arguments.pseudopotentials)
    if arguments.atom:
        positions = [list(map(_number_or_word, atom[1:])) for atom in arguments.atom]
        system["atoms"] = [
            {"element": atom[0], "position": each}
            for atom, each in zip(arguments.atom, positions, strict=True)
        ]
    system["potential"] = [
        {"kind": "nucleus", "charge": z, "center": center} for z, *center in arguments.nucleus
    ]
    if arguments.potential is not None:
        binary = plain_name(arguments.potential).endswith((".npz", ".h5", ".hdf5"))
        chosen = {
            "dataset" if binary else "column": arguments.potential_column,
            "value_unit": arguments.potential_unit,
        }
        chosen |= {"length_unit": arguments.length_unit, "kind": "file", "path": str(arguments.potential)}
        system["potential"].append({key: value for key, value in chosen.items() if value is not None})
    return system


def _fill_from_grid(
    paths: list[str], reading: dict[str, Any], system: dict[str, Any], basis: dict[str, Any]
) -> list[str]:
    """Add what a model's density implies, and say what was assumed."""
    samples = read_field(paths, lattice=system.get("lattice"), electrons=system.get("electrons"), **reading)
    assumed = []
    if "electrons" not in system:
        system["electrons"] = _electrons(samples)
        assumed.append(f"--electrons {system['electrons']}, from the density's integral")
    if (
        system["electrons"] % 2
        and samples.magnetisation is None
        and max(basis.get("n_bvk", [1])) == 1
        and "unpaired" not in system
    ):
        system["unpaired"] = 1
        assumed.append("--unpaired 1, as the count is odd")
    if "interaction" not in system:
        coulomb = ": real electrons need --interaction coulomb" * (samples.cell.dimension == 3)
        assumed.append(f"--interaction yukawa, screened by --gamma {system.get('gamma', 1):g}{coulomb}")
    if not {"g_cut", "e_cut"} & set(basis):
        basis["g_cut"] = _cutoff(samples)
        assumed.append(f"--g-cut {basis['g_cut']:g}, from the grid")
    if "n_bvk" not in basis:
        assumed.append("--n-bvk 1: a crystal's density needs the k-mesh that it was computed on")
    return assumed


def _further_densities(arguments: Namespace, reading: dict[str, Any]) -> dict[str, Any]:
    """A baseline in the density's own format is read as that is."""
    found: dict[str, Any] = {} if arguments.vmc is None else {"vmc": str(arguments.vmc)}
    if (arguments.baseline is None) != (arguments.baseline_functional is None):
        raise InputError("--baseline and --baseline-functional must be given together")
    if (words := arguments.paw_spheres) is not None:
        if not all("=" in word for word in words):
            raise InputError("--paw-spheres takes ELEMENT=RADIUS for any of the elements, in bohr")
        pairs = (word.split("=", 1) for word in words)
        found["paw_spheres"] = {element: _number_or_word(radius) for element, radius in pairs} or True
    if arguments.baseline is not None:
        paths = list(map(str, arguments.baseline))
        alike = arguments.baseline[0].suffix == arguments.density.suffix
        shared = {key: value for key, value in reading.items() if alike and key != "error_column"}
        found["baseline"] = shared | {
            "path": paths if paths[1:] else paths[0],
            "functional": arguments.baseline_functional,
        }
    return found


def case_from_flags(arguments: Namespace) -> Case:
    system, paths = _system(arguments), [str(path) for path in (arguments.density, arguments.down) if path]
    basis = _given(arguments, *BasisOptions.model_fields)
    if arguments.shift is not None:
        basis["shift"] = (
            [bool(flag) for flag in arguments.shift] if len(arguments.shift) > 1 else arguments.shift != [0]
        )
    reading, assumed = _given(arguments, *FileOptions.model_fields, "error_column"), []
    if "pseudopotentials" not in system and "atoms" not in system and not is_calculation(arguments.density):
        assumed = _fill_from_grid(paths, reading, system, basis)
    epsilon = list(map(_number_or_word, arguments.epsilon or ["auto"]))
    model = [key for key in InversionOptions.model_fields if key not in ("epsilon", "gamma")]
    data = {
        "system": system,
        "basis": basis,
        "reference": {"kind": "file", "path": paths if arguments.down else paths[0], **reading}
        | _given(arguments, *(key for key in DensityOptions.model_fields if key != "paw_spheres"))
        | _further_densities(arguments, reading),
        "inversion": {"epsilon": epsilon} | _given(arguments, *model, "homo", "zero_at"),
        "analysis": {"split_xc": arguments.split_xc, "bands": arguments.bands},
    }
    notes = tuple(f"assumed {line}" for line in assumed)
    return Case(schema.validate(data), tomli_w.dumps(data), Path(), notes=notes)


def rpa_case(arguments: Namespace) -> Case:
    """The case that the flags of `rpa` describe."""
    if not is_calculation(arguments.calculation):
        raise InputError(
            f"{arguments.calculation} is neither a .save folder nor a density of ABINIT. For any other "
            'system, run a case whose [reference] has kind = "rpa"'
        )
    words = arguments.pseudopotentials
    data = {
        "system": {} if words is None else {"pseudopotentials": pseudopotentials_of(words)},
        "basis": _given(arguments, "n_bvk", "e_cut"),
        "reference": {"kind": "rpa", "path": str(arguments.calculation)}
        | _given(arguments, *schema.RPA_KEYS),
        "analysis": {"bands": arguments.bands},
    }
    return Case(schema.validate(data), tomli_w.dumps(data), Path())
