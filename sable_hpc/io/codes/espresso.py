"""Quantum ESPRESSO's `.save` folder, as pw.x writes it from version 6.2 on."""

import io
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import h5py
import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sable_hpc.basis.mesh import Mesh
from sable_hpc.errors import InputError, finite_array, naming
from sable_hpc.io.codes.output import CodeOutput, fortran_records, sampled_mesh
from sable_hpc.io.text import numbers_in, read_bytes, unpacked
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.smearing import SMEARINGS

SCHEMA = "data-file-schema.xml"
DENSITIES = ("charge-density.dat", "charge-density.hdf5")
_SMEARINGS = {
    "gaussian": "gaussian",
    "mp": "methfessel-paxton",
    "mv": "marzari-vanderbilt",
    "fd": "fermi-dirac",
}
_REFUSED = {
    "algorithmic_info/paw": "PAW data sets, whose smooth density no norm-conserving Hamiltonian has",
    "algorithmic_info/uspp": "ultrasoft pseudopotentials, whose density is not that of its orbitals",
    "band_structure/spinorbit": "spin-orbit coupling",
    "band_structure/noncolin": "non-collinear spin",
}
_ABSORBED = {
    "output/dft/hybrid": "a hybrid functional",
    "output/dft/dftU": "a Hubbard term",
    "input/electric_field": "an electric field",
    "input/boundary_conditions": "a correction for isolated systems",
    "input/spin_constraints": "a constraint on the spins",
}


def _child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise InputError(f"it has no {path}: it is damaged, or pw.x did not finish")
    return found


def _numbers(parent: Element, path: str = ".") -> np.ndarray:
    return numbers_in(_child(parent, path).text or "", path)


def _flag(parent: Element, path: str) -> bool:
    return parent.findtext(path, "").strip().lower() in ("true", "1")


def _mesh(output: Element, cell: Lattice, alat: float) -> Mesh:
    bands, symmetries = _child(output, "band_structure"), _child(output, "symmetries")
    points = bands.findall("ks_energies/k_point")
    rotations = [_numbers(each) for each in symmetries.findall("symmetry/rotation")]
    grid = bands.find("starting_k_points/monkhorst_pack")
    even = {} if grid is None else grid.attrib
    return sampled_mesh(
        cell,
        np.reshape([_numbers(each) for each in points], (-1, 3)) @ cell.vectors.T / alat,
        np.array([float(each.attrib["weight"]) for each in points]),
        np.rint(rotations[: int(_numbers(symmetries, "nsym")[0])]).astype(int).reshape(-1, 3, 3),
        [int(even.get(f"nk{axis}", 1)) for axis in "123"],
        [int(even.get(f"k{axis}", 0)) for axis in "123"],
    )


def _occupations(bands: Element) -> dict[str, Any]:
    kind, smearing = bands.findtext("occupations_kind", "fixed").strip(), bands.find("smearing")
    if kind == "fixed":
        return {}
    filled = np.concatenate([_numbers(each) for each in bands.findall("ks_energies/occupations")])
    if kind != "smearing" or smearing is None:
        if kind.startswith("tetra") and np.abs(filled - np.rint(filled)).max() < 1e-6:
            return {
                "notes": ["the calculation used tetrahedra, which filled whole bands, as the inversion does"]
            }
        return {
            "unknown_occupations": f"the calculation's occupations are {kind!r}, which no smearing reproduces"
        }
    name, width = _SMEARINGS[(smearing.text or "").strip().lower()], float(smearing.attrib["degauss"])
    if bands.find("fermi_energy") is not None:
        # Some versions write the width in rydberg, and the occupations tell which.
        levels = np.concatenate([_numbers(each) for each in bands.findall("ks_energies/eigenvalues")])
        above = levels - _numbers(bands, "fermi_energy")[0]
        as_given, halved = (
            np.abs(SMEARINGS[name].occupation(np, above / w) - filled).max() for w in (width, width / 2)
        )
        width /= 2 if halved < 1e-3 * as_given else 1
    return {"temperature": width, "smearing": name}


def _read_density(path: Path) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Whether it holds half of the G; the reciprocal vectors; the Miller indices; and ρ(G) by channel."""
    data = unpacked(path)
    try:
        if path.suffix == ".dat":
            head, reciprocal, miller, *values = fortran_records(data)
            half, count, spins = np.frombuffer(head, "<i4")
            m, rho = (
                np.frombuffer(miller, "<i4").reshape(count, 3),
                [np.frombuffer(each, "<f8") for each in values],
            )
            vectors = np.frombuffer(reciprocal, "<f8").reshape(3, 3)
        else:
            with h5py.File(io.BytesIO(data), "r") as file:
                half, spins = (
                    "T" in str(file.attrs["gamma_only"]).upper(),
                    int(np.ravel(file.attrs["nspin"])[0]),
                )
                m, labels = file["MillerIndices"][()].reshape(-1, 3), file["MillerIndices"].attrs
                vectors = np.array(
                    [np.ravel(labels[f"bg{axis}"]) for axis in "123"] if "bg1" in labels else []
                )
                rho = [np.ravel(file[name][()]).view(float) for name in ("rhotot_g", "rhodiff_g")[:spins]]
        densities = finite_array("the density", rho).view(complex).reshape(spins, len(m))
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"it is cut off or damaged ({error})") from None
    return bool(half), vectors, m.astype(int), densities


def _density(folder: Path, cell: Lattice, alat: float, density_cut: float, spins: int) -> dict[str, Any]:
    path = next((folder / name for name in DENSITIES if (folder / name).exists()), None)
    if path is None:
        raise InputError(
            f"{folder} has no {' or '.join(DENSITIES)}: did pw.x finish, and with disk_io above 'none'?"
        )
    with naming(str(path)):
        half, vectors, m, densities = _read_density(path)
        units = (cell.reciprocal, cell.reciprocal * alat / (2 * np.pi))
        same_cell = not vectors.size or any(np.allclose(vectors, each, atol=1e-6) for each in units)
        reach = ((m @ cell.reciprocal) ** 2).sum(axis=1).max(initial=0) / 2
        if not same_cell or len(densities) != spins or not 0.5 * density_cut < reach < 1.001 * density_cut:
            raise InputError(
                f"its cell, cut-off or spins are not those of {SCHEMA}: it is damaged, or of another run"
            )
    if half:
        other = m.any(axis=1)
        m, densities = (
            np.concatenate([m, -m[other]]),
            np.concatenate([densities, densities[:, other].conj()], axis=1),
        )
    return {"m": m, "densities": densities, "files": [folder / SCHEMA, path]}


def _describe(root: Element, folder: Path) -> tuple[dict[str, Any], float, int]:
    """All but the density; with alat, and the number of spins."""
    output = _child(root, "output")
    for path, what in _REFUSED.items():
        if _flag(output, path):
            raise InputError(
                f"the calculation uses {what}. Only collinear, norm-conserving ones can be inverted"
            )
    structure, bands = _child(output, "atomic_structure"), _child(output, "band_structure")
    cell = Lattice.of([_numbers(structure, f"cell/a{axis}") for axis in "123"], "its cell")
    inverse, alat = np.linalg.inv(cell.vectors), float(structure.attrib["alat"])
    occupations = _occupations(bands)
    notes = occupations.pop("notes", []) + [
        f"the calculation has {what}, which the inversion lacks: v_xc absorbs it"
        for path, what in _ABSORBED.items()
        if root.find(path) is not None
    ]
    if output.findtext("convergence_info/scf_conv/convergence_achieved", "true").strip() == "false":
        notes.append("pw.x did not report this density as converged")
    # A later run for bands or a density of states replaces the k-points, and keeps the density.
    replaced = root.findtext("input/control_variables/calculation", "scf").strip() in ("nscf", "bands")
    fields = {
        "cell": cell,
        "atoms": [
            Atom(atom.attrib["name"].strip(), tuple(_numbers(atom) @ inverse))
            for atom in _child(structure, "atomic_positions")
        ],
        "pseudopotentials": {
            species.attrib["name"].strip(): folder / Path(species.findtext("pseudo_file", "").strip()).name
            for species in _child(output, "atomic_species").findall("species")
        },
        "electrons": float(_numbers(bands, "nelec")[0]),
        "e_cut": float(_numbers(output, "basis_set/ecutwfc")[0]),
        "density_cut": float(_numbers(output, "basis_set/ecutrho")[0]),
        "local": not any(root.find(path) is not None for path in list(_ABSORBED)[:2]),
        "mesh": None if replaced else _mesh(output, cell, alat),
        "notes": notes[: -1 if replaced and notes and "converged" in notes[-1] else None],
    }
    return fields | occupations, alat, 1 + _flag(bands, "lsda")


def read_espresso(folder: Path) -> CodeOutput:
    if not (folder / SCHEMA).exists():
        raise InputError(
            f"{folder} has no {SCHEMA}: it is not a .save folder of Quantum ESPRESSO 6.2 or later"
        )
    data = read_bytes(folder / SCHEMA)
    with naming(str(folder / SCHEMA)):
        try:
            fields, alat, spins = _describe(ElementTree.fromstring(data, forbid_dtd=True), folder)
        except InputError:
            raise
        except DefusedXmlException:
            raise InputError(
                "it declares a document type or entities, which pw.x never writes: they are not expanded"
            ) from None
        except (ParseError, LookupError, ValueError) as error:
            raise InputError(f"it is cut off or damaged ({error})") from None
    density = _density(folder, fields["cell"], alat, fields["density_cut"], spins)
    return CodeOutput(code="Quantum ESPRESSO", **fields, **density)
