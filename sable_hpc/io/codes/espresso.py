"""Quantum ESPRESSO's `.save` folder, as pw.x writes it from version 6.2 on."""

import io
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import h5py
import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sable_hpc.basis.mesh import Mesh
from sable_hpc.errors import InputError, finite_array, naming
from sable_hpc.io.codes.espresso_corrections import corrections_of
from sable_hpc.io.codes.espresso_later_run import as_of_the_earlier_run
from sable_hpc.io.codes.espresso_settings import further_terms, is_on, refuse_what_cannot_be_inverted
from sable_hpc.io.codes.output import CodeOutput, fortran_records, sampled_mesh, too_few_bands
from sable_hpc.io.text import numbers_in, parse_number, read_bytes, read_text, unpacked
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.levels import Levels
from sable_hpc.model.libxc_names import of_espresso
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.model.statement import Statement

SCHEMA = "data-file-schema.xml"
DENSITIES = ("charge-density.dat", "charge-density.hdf5")
NO_FUNCTIONAL = "NOX-NOC"
SMEARING_NAMES = {
    "gaussian": "gaussian",
    "mp": "methfessel-paxton",
    "mv": "marzari-vanderbilt",
    "fd": "fermi-dirac",
}
_CONVERGED = 1e-9  # hartree for each electron; a larger scf_error shows in the potential


def _child(parent: Element, path: str) -> Element:
    if (found := parent.find(path)) is None:
        raise InputError(f"it has no {path}: it is damaged, or pw.x did not finish")
    return found


def _numbers(parent: Element, path: str = ".") -> np.ndarray:
    return numbers_in(_child(parent, path).text or "", path)


def _levels(bands: Element, cell: Lattice, alat: float) -> Levels:
    def rows(name: str) -> np.ndarray:
        return np.array([_numbers(each) for each in bands.findall(f"ks_energies/{name}")])

    points, spins = rows("k_point") @ cell.vectors.T / alat, 1 + is_on(bands, "lsda")
    by_spin = (
        rows(name).reshape(len(points), spins, -1).swapaxes(0, 1) for name in ("eigenvalues", "occupations")
    )
    eigenvalues, occupations = by_spin
    weights = np.array([float(each.attrib["weight"]) for each in bands.findall("ks_energies/k_point")])
    fermi = numbers_in(
        bands.findtext("two_fermi_energies") or bands.findtext("fermi_energy", ""), "Fermi level"
    )
    return Levels(points, eigenvalues, occupations, weights, np.resize(fermi, spins * bool(fermi.size)))


def _version(root: Element) -> tuple[int, ...]:
    creator = root.find("general_info/creator")
    return tuple(map(int, re.findall(r"\d+", "" if creator is None else creator.get("VERSION", ""))[:2]))


def _mesh(output: Element, cell: Lattice, alat: float) -> Mesh:
    bands, symmetries = _child(output, "band_structure"), _child(output, "symmetries")
    points = bands.findall("ks_energies/k_point")
    is_magnetic = is_on(bands, "noncolin") and is_on(output, "magnetization/do_magnetization")
    rotations = [
        _numbers(each, "rotation")
        * (-1 if is_magnetic and _child(each, "info").get("time_reversal") == "true" else 1)
        for each in symmetries.findall("symmetry")
    ]
    grid = bands.find("starting_k_points/monkhorst_pack")
    even = {} if grid is None else grid.attrib
    return sampled_mesh(
        cell,
        np.reshape([_numbers(each) for each in points], (-1, 3)) @ cell.vectors.T / alat,
        np.array([float(each.attrib["weight"]) for each in points]),
        np.rint(rotations[: int(_numbers(symmetries, "nsym")[0])]).astype(int).reshape(-1, 3, 3),
        [int(even.get(f"nk{axis}", 1)) for axis in "123"],
        [int(even.get(f"k{axis}", 0)) for axis in "123"],
        is_magnetic,
    )


def _occupations(bands: Element, version: tuple[int, ...]) -> dict[str, Any]:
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
    name, width = SMEARING_NAMES[(smearing.text or "").strip().lower()], float(smearing.attrib["degauss"])
    if version < (6, 5) and bands.find("fermi_energy") is None:
        width /= 2
    elif version < (6, 5):
        # These wrote the width in rydberg, unless the occupations say clearly that this one did not.
        levels = np.concatenate([_numbers(each) for each in bands.findall("ks_energies/eigenvalues")])
        above = levels - _numbers(bands, "fermi_energy")[0]
        as_given, halved = (
            np.abs(SMEARINGS[name].occupation(np, above / w) - filled).max() for w in (width, width / 2)
        )
        width /= 1 if as_given < 1e-3 * halved > 1e-9 else 2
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
                names = ("rhotot_g", "m_x", "m_y", "m_z") if spins == 4 else ("rhotot_g", "rhodiff_g")[:spins]
                rho = [np.ravel(file[name][()]).view(float) for name in names]
        densities = finite_array("the density", rho).view(complex).reshape(spins, len(m))
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"it is cut off or damaged ({error})") from None
    return bool(half), vectors, m.astype(int), densities


def _density(
    folder: Path, cell: Lattice, alat: float, density_cut: float, spins: tuple[int, ...], moving: bool
) -> dict[str, Any]:
    """The cell of a `moving` run may have changed since its waves were chosen."""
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
        same_waves = moving or (same_cell and 0.5 * density_cut < reach < 1.001 * density_cut)
        if not same_waves or len(densities) not in spins:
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


def _statement(output: Element, step: Element | None, is_semilocal: bool) -> Statement:
    """Of the `step` of dynamics, if there is one."""

    def term(name: str, run: Element = output if step is None else step) -> float | None:
        return parse_number(run.findtext(f"total_energy/{name}", "").strip()) or None  # 0 stands for none

    bands = term("eband")
    return Statement(
        total=term("etot"),
        dispersion=term("vdW_term", output) or 0.0,
        hartree=term("ehart"),
        ions=term("ewald"),
        xc=term("etxc"),
        xc_potential=term("vtxc"),
        bands=bands and bands + (term("demet") or 0.0),
        is_semilocal=is_semilocal,
        functional=of_espresso(output.findtext("dft/functional", "")),
    )


def _quality(root: Element) -> tuple[list[str], float]:
    """Notes on how well the density was solved for; and its error in the norm of X."""
    output, notes = _child(root, "output"), []
    error = float(output.findtext("convergence_info/scf_conv/scf_error", "0"))
    if error > _CONVERGED * _numbers(output, "band_structure/nelec")[0]:
        notes.append(
            f"pw.x's scf_error is {error:.1e} hartree, so the density is not that of its own functional. The "
            "error of v_xc counts this: lower conv_thr to be rid of it"
        )
    elif output.findtext("convergence_info/scf_conv/convergence_achieved", "true").strip() == "false":
        notes.append("pw.x did not report this density as converged")
    # scf_error is the Hartree energy of the density's error, 2π Ω Σ |δρ|² / G².
    return notes, math.sqrt(max(error, 0) / (2 * math.pi))


def _describe(root: Element, folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """All but the density; and the arguments with which to read that."""
    copies = (
        folder / (each.text or "").strip() for each in root.iterfind("output/atomic_species/*/pseudo_file")
    )
    refuse_what_cannot_be_inverted(root, any(each.exists() for each in copies))
    output, calculation = (
        _child(root, "output"),
        root.findtext("input/control_variables/calculation", "scf").strip(),
    )
    # After the last step of dynamics the atoms move once more, and the density stays.
    steps = root.findall("step") if calculation in ("md", "vc-md") else []
    structure, bands = (
        _child(steps[-1] if steps else output, "atomic_structure"),
        _child(output, "band_structure"),
    )
    cell = Lattice.of([_numbers(structure, f"cell/a{axis}") for axis in "123"], "its cell")
    inverse, alat = np.linalg.inv(cell.vectors), float(structure.attrib["alat"])
    fields = _occupations(bands, _version(root))
    corrections = corrections_of(root)
    fields["corrections"] = tuple(each for some in corrections.values() for each in some)
    notes, fields["failed_premises"], is_semilocal, fields["local"] = further_terms(
        root, any(folder.glob("ekin-density.*")), corrections
    )
    fields["statement"] = _statement(output, steps[-1] if steps else None, is_semilocal)
    notes += fields.pop("notes", [])
    if calculation in (
        "nscf",
        "bands",
    ):  # which replaces the k-points and the smearing, and keeps the density
        taken = (
            f"{fields['smearing']} smearing of {fields['temperature']:g} hartree"
            if "smearing" in fields
            else "fixed occupations"
        )
        notes.append(
            f"the folder tells only of the later {calculation} run, which had {taken}. If the scf run had "
            "others, give its temperature (0 for fixed occupations) and smearing"
        )
        fields["mesh"] = None
        fields["statement"] = fields["statement"].without_energies()
    else:
        levels = _levels(bands, cell, alat)
        fields |= {"mesh": _mesh(output, cell, alat), "levels": levels}
        doubts, fields["scf_error"] = _quality(root)
        top = levels.occupations[..., -1] * (1 if is_on(bands, "noncolin") else 2 / len(levels.occupations))
        crowded = too_few_bands(top, levels.weights, fields.get("temperature", 0.0), "nbnd")
        fields["statement"] = replace(fields["statement"], suspicions=tuple(crowded))
        notes += doubts + [each.reason for each in crowded]
    if steps:
        notes.append(
            f"the atoms are those of step {len(steps)} of the dynamics, to which the density belongs"
        )
    fields |= {
        "cell": cell,
        "atoms": [
            Atom(atom.attrib["name"].strip(), tuple(_numbers(atom) @ inverse))
            for atom in _child(structure, "atomic_positions")
        ],
        "pseudopotentials": {
            species.attrib["name"].strip(): folder / Path(species.findtext("pseudo_file", "").strip()).name
            for species in _child(output, "atomic_species").findall("species")
        },
        "version": _version(root),
        "has_spinors": is_on(bands, "noncolin"),
        "spin_orbit": is_on(bands, "spinorbit"),
        "functional": output.findtext("dft/functional", "").strip(),
        "electrons": float(_numbers(bands, "nelec")[0]),
        "e_cut": float(_numbers(output, "basis_set/ecutwfc")[0]),
        "density_cut": float(_numbers(output, "basis_set/ecutrho")[0]),
        "grid": tuple(int(_child(output, "basis_set/fft_grid").attrib[f"nr{axis}"]) for axis in "123"),
        "notes": notes,
    }
    grid = {
        "cell": cell,
        "alat": alat,
        "density_cut": fields["density_cut"],
        "spins": (1, 4) if is_on(bands, "noncolin") else (1 + is_on(bands, "lsda"),),
    }
    return fields, grid | {"moving": calculation == "vc-md"}


def _with_repeats(text: str) -> str:
    """Some Fortran compilers write 3*0.0 for three zeros, and commas."""
    return re.sub(r"\b(\d{1,4})\*(\S+)", lambda match: f"{match[2]} " * int(match[1]), text.replace(",", " "))


def save_folder(path: Path) -> Path | None:
    """The `.save` folder that a path plainly means: itself, a file in it, its prefix.xml, or its outdir."""
    if path.name in (SCHEMA, *DENSITIES):
        return path.parent
    if path.suffix == ".xml" and b"<qes:espresso" in read_bytes(path, 2000):
        if not path.with_suffix(".save").is_dir():
            raise InputError(
                f"{path} has no density: give the folder {path.stem}.save that pw.x wrote beside it"
            )
        return path.with_suffix(".save")
    if not path.is_dir():
        return None
    inside = [] if (path / SCHEMA).exists() else sorted(each for each in path.glob("*.save") if each.is_dir())
    if len(inside) > 1:
        raise InputError(
            f"{path} holds {', '.join(each.name for each in inside[:9])}: give the one to invert"
        )
    return inside[0] if inside else path


def read_espresso(folder: Path) -> CodeOutput:
    if not (folder / SCHEMA).exists():
        raise InputError(
            f"{folder} has no {SCHEMA}: it is not a .save folder of Quantum ESPRESSO 6.2 or later"
        )
    data = read_bytes(folder / SCHEMA)
    with naming(str(folder / SCHEMA)):
        try:
            fields, grid = _describe(ElementTree.fromstring(data, forbid_dtd=True), folder)
        except InputError:
            raise
        except DefusedXmlException:
            raise InputError(
                "it declares a document type or entities, which pw.x never writes: they are not expanded"
            ) from None
        except (ParseError, LookupError, ValueError) as error:
            raise InputError(f"it is cut off or damaged ({error})") from None
    fields |= _density(folder, **grid)
    if (paw := folder / "paw.txt").exists():
        with naming(str(paw)):
            fields["occupancies"] = numbers_in(_with_repeats(read_text(paw)), "list of occupancies")
        fields["files"].insert(1, paw)
    output = CodeOutput(code="Quantum ESPRESSO", **fields)
    return as_of_the_earlier_run(output, folder) if output.mesh is None else output
