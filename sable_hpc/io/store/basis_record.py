"""A basis and its system as a record, so that loading needs no file or function of the user's."""

from dataclasses import fields
from typing import Any

import numpy as np

from sable_hpc.basis.mesh import Mesh
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.io.store.records import Record, encode
from sable_hpc.model.atoms import Atom
from sable_hpc.model.potentials import Tabulated
from sable_hpc.model.pseudopotential import PartialWaves, Pseudopotential
from sable_hpc.model.radial_grid import RadialGrid, simpson_factors


def _encode_species(own: Pseudopotential, label: str, prefix: str) -> Record:
    """The file holds the radial grid as its points and its quadrature's weights."""
    record = {key: value for key, value in encode(own).items() if not key.startswith("grid/")}
    record |= {"r": own.r, "weights": own.weights, "label": label}
    return {prefix + key: value for key, value in record.items()}


def encode_basis(basis: PlaneWaveBasis) -> Record:
    system = basis.system
    record: Record = {
        "lattice": system.lattice,
        "electrons": system.electrons,
        "gamma": system.gamma,
        "strength": system.strength,
        "interaction": system.interaction.kind,
        "periodic": np.array(system.periodic),
        "n_bvk": np.array(basis.n_bvk),
        "shift": np.array(basis.shift),
        "g_cut": basis.g_cut,
        "e_cut": basis.e_cut,
        "matrix_free": basis.matrix_free,
        "k_fractional": basis.k_fractional,
        "k_weights": basis.k_weights,
        "orbital_m": basis.m,
        "field_m": basis.fields.m,
        "v_ext": basis.v_ext.coefficients,
    }
    if system.unpaired is not None:
        record["unpaired"] = system.unpaired
    if system.has_spinors:
        record |= {"spin_orbit": system.spin_orbit, "non_collinear": system.non_collinear}
    if not system.atoms:
        return record
    species = list(system.pseudopotentials)
    for place, element in enumerate(species):
        record |= _encode_species(system.pseudopotentials[element], element, f"species/{place}/")
    return record | {
        "density_cut": basis.density_cut,
        "atoms/species": np.array([species.index(atom.element) for atom in system.atoms]),
        "atoms/positions": system.positions,
        "atoms/moments": np.array(
            [atom.moment_vector if system.non_collinear else atom.moment for atom in system.atoms]
        ),
        "mesh/points": basis.mesh.points,
        "mesh/weights": basis.mesh.weights,
        **encode(basis.group, "symmetry/"),
    }


def _species(record: Record, prefix: str) -> Pseudopotential:
    def stored(kind: type, prefix: str) -> Record:
        return {key.name: record[prefix + key.name] for key in fields(kind) if prefix + key.name in record}

    keys = stored(Pseudopotential, prefix)
    r = record[prefix + "r"]
    keys["grid"] = RadialGrid(r, record[prefix + "weights"] / simpson_factors(len(r)))
    if prefix + "strengths" in record:  # format 2
        keys |= {
            "angular_momenta": record[prefix + "degrees"],
            "coupling": np.diag(record[prefix + "strengths"]),
        }
    if waves := stored(PartialWaves, prefix + "partial_waves/"):
        keys["partial_waves"] = PartialWaves(**waves)
    return Pseudopotential(**keys)


def _crystal(record: Record) -> Record:
    """The keys of `System` for atoms."""
    labels = {place: record[f"species/{place}/label"] for place in record["atoms/species"].tolist()}
    listed = zip(
        record["atoms/species"].tolist(), record["atoms/positions"], record["atoms/moments"], strict=True
    )
    return {
        "atoms": [Atom(labels[place], position, moment) for place, position, moment in listed],
        "pseudopotentials": {label: _species(record, f"species/{place}/") for place, label in labels.items()},
    }


def decode_basis(record: Record, backend: Any = "numpy", comm: Any = None) -> PlaneWaveBasis:
    names = (
        "lattice",
        "electrons",
        "gamma",
        "strength",
        "periodic",
        "interaction",
        "unpaired",
        "spin_orbit",
        "non_collinear",
    )
    keys, m = {name: record[name] for name in names if name in record}, record["field_m"]
    options = {
        "n_bvk": record["n_bvk"],
        "shift": record.get("shift", False),
        "backend": backend,
        "comm": comm,
    }
    if "atoms/species" not in record:
        system = System(**keys, potential=Tabulated(m, record["v_ext"]))
        return PlaneWaveBasis(system, **options, g_cut=record["g_cut"], matrix_free=record["matrix_free"])
    keys |= _crystal(record)
    added = record["v_ext"] - System(**keys).atomic_sum(Pseudopotential.local_transform, m)
    system = System(**keys, potential=Tabulated(m, added) if np.abs(added).max() > 1e-12 else None)
    mesh = Mesh(tuple(record["n_bvk"]), tuple(record["shift"]), record["mesh/points"], record["mesh/weights"])
    group = SpaceGroup(
        record["symmetry/rotations"], record["symmetry/translations"], record.get("symmetry/reversals")
    )
    basis = PlaneWaveBasis(
        system, **options, e_cut=record["e_cut"], density_cut=record["density_cut"], _mesh=mesh, _group=group
    )
    return basis.at(record["k_fractional"], record["k_weights"])
