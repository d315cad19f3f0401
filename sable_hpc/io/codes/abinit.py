"""ABINIT's density file, `_DEN` in Fortran records (header format 80, from version 8 on) or `_DEN.nc`."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.basis.waves import sphere
from sable_hpc.errors import InputError, finite_array, naming
from sable_hpc.io.codes.abinit_settings import (
    earlier_datasets,
    foreign_terms,
    input_variables,
    unknown_variables,
)
from sable_hpc.io.codes.abinit_statement import stated_fields
from sable_hpc.io.codes.output import CodeOutput, fortran_records, sampled_mesh
from sable_hpc.io.codes.pseudopotentials import SUFFIXES
from sable_hpc.io.settings_notes import lacking, unknown_settings
from sable_hpc.io.text import read_bytes, unpacked
from sable_hpc.model.atoms import SYMBOLS, Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.premises import FailedPremise, Premise

_DENSITY_FORM = 52
_SMEARINGS = {3: "fermi-dirac", 6: "methfessel-paxton", 7: "gaussian"}  # by occopt
_GIVEN_OCCUPATIONS = (0, 2)
_NO_GROUND_STATE = {
    "usewvl": "is in wavelets",
    "stmbias": "is a partial one, for an STM image",
    "pertcase": "is a response to a perturbation",
}
_FUNCTIONALS = {1: "lda", 2: "pz", 7: "pw", 11: "pbe", -1012: "pw", -1009: "pz", -101130: "pbe", 41: "pbe0"}


def is_abinit(path: Path) -> bool:
    start = read_bytes(path, 16)
    return re.match(rb"[\x0e\x10]\0\0\0\d+\.\d", start) is not None or path.name.endswith("DEN.nc")


def _unpack(record: bytes, layout: str, sizes: dict[str, Any] | None = None) -> dict[str, Any]:
    """`layout` lists name:type, with i or d, and for an array its length from `sizes`."""
    found, place = {}, 0
    for name, kind in (word.split(":") for word in layout.split()):
        count = (sizes or {}).get(name)
        values = np.frombuffer(record, "<i4" if kind == "i" else "<f8", 1 if count is None else count, place)
        found[name], place = values[0].item() if count is None else values, place + values.nbytes
    return found


def _from_records(data: bytes) -> dict[str, Any]:
    """The header's variables by ABINIT's names, and `density`."""
    first, counts, arrays, positions, mesh, *rest = fortran_records(data)
    header_form, form = np.frombuffer(first[-8:], "<i4")
    if header_form != 80 or form != _DENSITY_FORM:
        raise InputError("it is not a density, or was written by an ABINIT older than version 8")
    integers = (
        "bantot date intxc ixc natom ngfft nkpt nspden nspinor nsppol nsym npsp ntypat occopt pertcase usepaw"
    )
    reals = "ecut ecutdg ecutsm ecut_eff qptn rprimd stmbias tphysel tsmear"
    layout = " ".join([*(f"{n}:i" for n in integers.split()), *(f"{n}:d" for n in reals.split())])
    head = _unpack(
        counts, f"{layout} usewvl:i nshiftk_orig:i nshiftk:i mband:i", {"ngfft": 3, "qptn": 3, "rprimd": 9}
    )
    k, operations, blocks = head["nkpt"], head["nsym"], head["nkpt"] * head["nsppol"]
    sizes = {"istwfk": k, "nband": blocks, "npwarr": k, "so_psp": head["npsp"], "symafm": operations}
    sizes |= {"symrel": 9 * operations, "typat": head["natom"], "kptns": 3 * k, "occ": head["mband"] * blocks}
    sizes |= {"tnons": 3 * operations, "znucltypat": head["ntypat"], "wtk": k}
    head |= _unpack(
        arrays, " ".join(f"{name}:{'i' if i < 7 else 'd'}" for i, name in enumerate(sizes)), sizes
    )
    head |= _unpack(positions, "residm:d xred:d etot:d", {"xred": 3 * head["natom"]})
    sizes = {"kptrlatt": 9, "kptrlatt_orig": 9, "shiftk_orig": 3 * head["nshiftk_orig"]}
    head |= _unpack(
        mesh,
        "kptopt:i pawcpxocc:i nelect:d charge:d icoulomb:i kptrlatt:i kptrlatt_orig:i shiftk_orig:d",
        sizes,
    )
    described = rest[: head["npsp"]]
    head["zionpsp"] = [np.frombuffer(record, "<f8", 2, 132)[1] for record in described]
    head["md5_pseudos"] = [record[-32:].decode("ascii", "replace") for record in described]
    grids = rest[head["npsp"] :][: head["nspden"]]
    return head | {"density": [] if head["usepaw"] else [np.frombuffer(record, "<f8") for record in grids]}


@contextmanager
def _netcdf_variables(data: bytes) -> Iterator[tuple[Any, int]]:
    """With the number of spinor components. ABINIT 8 writes classic netCDF, and later ones HDF5."""
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data), mmap=False) as classic:
            variables = {name: each.data for name, each in classic.variables.items()}
            yield variables, classic.dimensions["number_of_spinor_components"]
        return
    with h5py.File(io.BytesIO(data), "r") as file:
        yield file, len(file["number_of_spinor_components"])


def _from_netcdf(data: bytes) -> dict[str, Any]:
    names = {
        "rprimd": "primitive_vectors",
        "xred": "reduced_atom_positions",
        "typat": "atom_species",
        "znucltypat": "atomic_numbers",
        "symrel": "reduced_symmetry_matrices",
        "kptns": "reduced_coordinates_of_kpoints",
        "wtk": "kpoint_weights",
        "occ": "occupations",
        "ecut": "kinetic_energy_cutoff",
        "tsmear": "smearing_width",
    }
    plain = "usepaw occopt ecutsm tphysel nelect kptopt icoulomb kptrlatt_orig shiftk_orig"
    plain += " so_psp symafm zionpsp density ixc residm pertcase etot"
    with _netcdf_variables(data) as (file, spinors):
        head: dict[str, Any] = {
            name: np.array(file[names.get(name, name)][...]) for name in [*names, *plain.split()]
        }
        head["md5_pseudos"] = [row.tobytes().decode("ascii", "replace") for row in file["md5_pseudos"][...]]
        head["nspinor"] = spinors
        head["nsppol"] = len(head["occ"])
    return head | {"nspden": len(head["density"]), "ngfft": head["density"].shape[3:0:-1]}


def _occupations(head: dict[str, Any]) -> dict[str, Any]:
    option = int(head["occopt"])
    if option in _SMEARINGS and not head["tphysel"]:
        return {"temperature": float(head["tsmear"]), "smearing": _SMEARINGS[option]}
    filled = np.reshape(head["occ"], (int(head["nsppol"]), len(head["wtk"]), -1))
    if np.abs(filled - np.rint(filled)).max() > 1e-8:
        return {
            "unknown_occupations": f"the calculation's occupations (occopt {option}) are no known smearing"
        }
    if option in _GIVEN_OCCUPATIONS:
        is_lowest = (np.diff(filled) < 0.5).all() and np.allclose(filled, filled[:, :1])
        if not is_lowest or ((np.abs(filled - 1) < 0.5).sum(axis=2).max() > 1 and filled.max() > 1.5):
            return {
                "unknown_occupations": "the calculation's occupations (occ) are not those of a ground state"
            }
    return {}


def _refuse_what_cannot_be_inverted(head: dict[str, Any]) -> None:
    if head["usepaw"]:
        raise InputError(
            "the calculation uses ABINIT's PAW data sets. PAW can be inverted only from Quantum ESPRESSO"
        )
    if head["nspinor"] == 2 and len({bool(each) for each in head["so_psp"]}) > 1:
        raise InputError("only some of its atoms have spin-orbit coupling (so_psp), which cannot be inverted")
    if head["kptopt"] < 0:
        raise InputError(
            "its k-points are a band path (kptopt < 0), not the mesh that made the density: give the _DEN "
            "file of the self-consistent dataset"
        )
    for key, what in _NO_GROUND_STATE.items():
        if head.get(key):
            raise InputError(f"the density {what} ({key}): give the ground state's, in plane waves")


def _interpret(head: dict[str, Any], path: Path) -> CodeOutput:
    _refuse_what_cannot_be_inverted(head)
    cell, shape = Lattice.of(np.reshape(head["rprimd"], (3, 3)), "its cell"), tuple(map(int, head["ngfft"]))
    grids = finite_array("the density", head["density"]).reshape(head["nspden"], *shape[::-1])
    if len(grids) == 2:  # the total, and spin up
        grids[1] = 2 * grids[1] - grids[0]
    e_cut = float(head["ecut"])  # dilatmx adds waves beyond it, but keeps them empty
    m = sphere(cell, math.sqrt(8 * min(e_cut, 1e4)))
    m = m[(2 * np.abs(m) < shape).all(axis=1)]
    symbols = [SYMBOLS[round(number)] for number in head["znucltypat"]]
    labels = [symbol + str(i + 1) * (symbols.count(symbol) > 1) for i, symbol in enumerate(symbols)]
    rotations = np.reshape(head["symrel"], (-1, 3, 3)).swapaxes(1, 2).astype(int)
    if is_magnetic := len(grids) == 4:
        rotations *= np.reshape(head["symafm"], (-1, 1, 1))
    counts = np.abs(np.reshape(head["kptrlatt_orig"], (3, 3))).max(axis=1).clip(1)
    points, weights = np.reshape(head["kptns"], (-1, 3)), np.array(head["wtk"])
    occupations = _occupations(head)
    failed = [lacking(Premise.EXTERNAL_POTENTIAL, "a Coulomb interaction without images (icoulomb)")]
    return CodeOutput(
        code="ABINIT",
        functional=_FUNCTIONALS.get(int(head["ixc"]), ""),
        files=[path],
        cell=cell,
        atoms=[
            Atom(labels[kind - 1], tuple(x))
            for kind, x in zip(head["typat"], np.reshape(head["xred"], (-1, 3)), strict=True)
        ],
        pseudopotentials=path.parent,
        suffixes=(".psp8", *SUFFIXES),
        checksums=dict(zip(labels, head["md5_pseudos"], strict=False)),
        valences=dict(zip(labels, map(float, head["zionpsp"]), strict=False)),
        electrons=float(head["nelect"]),
        e_cut=e_cut,
        density_cut=4 * e_cut,
        mesh=sampled_mesh(
            cell, points, weights, rotations, counts, np.ravel(head["shiftk_orig"])[:3] != 0, is_magnetic
        ),
        has_spinors=bool(head["nspinor"] == 2),
        spin_orbit=bool(head["nspinor"] == 2 and np.any(head["so_psp"])),
        m=m,
        grid=shape,
        densities=np.fft.fftn(grids, axes=(1, 2, 3), norm="forward")[:, m[:, 2], m[:, 1], m[:, 0]],
        **occupations,
        **stated_fields(head, path, cell.volume, occupations.get("temperature", 0.0)),
        failed_premises=failed if head["icoulomb"] else [],
        counts_ions_at_origin=True,
    )


def _read_file(path: Path) -> CodeOutput:
    data = unpacked(path)
    with naming(str(path)):
        try:
            return _interpret(
                (_from_netcdf if data.startswith((b"\x89HDF", b"CDF")) else _from_records)(data), path
            )
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise InputError(f"it is cut off, damaged, or not a density of ABINIT ({error})") from None


def _with_its_own_header(output: CodeOutput, path: Path) -> CodeOutput | None:
    """A dataset that is not self-consistent writes the density that it was given under its own k-points."""
    for other in earlier_datasets(path):
        with suppress(InputError):
            earlier = _read_file(other)
            if earlier.m.shape == output.m.shape and np.allclose(
                earlier.densities, output.densities, 0, 1e-14
            ):
                note = f"{path.name} repeats the density of {other.name}, whose mesh and occupations made it"
                return replace(earlier, files=[path], notes=[*earlier.notes, f"{note}: those were taken"])
    return None


def read_abinit(path: Path) -> CodeOutput:
    output, variables = _read_file(path), input_variables(path)
    if (original := _with_its_own_header(output, path)) is not None:
        output = original
    elif -3 <= variables.get("iscf", 0) < 0:
        note = (
            "its dataset was not self-consistent (iscf < 0), so its occupations may not have made the density"
        )
        stated = output.statement.without_energies()
        notes = [*output.notes, note]
        output = replace(output, mesh=None, statement=stated, levels=None, scf_error=0.0, notes=notes)
    failed = [*output.failed_premises, *foreign_terms(variables)]
    if "vdw_xc" in variables and not output.statement.dispersion:
        reason = "only the calculation's _GSR.nc has the energy of its dispersion correction (vdw_xc)"
        failed.append(FailedPremise(Premise.ENERGY_TERMS, reason))
    output = replace(output, failed_premises=failed)
    if unknown := unknown_variables(variables):
        notes = output.notes + unknown_settings(unknown)
        output = replace(output, notes=notes, local=output.local and None)
    return output
