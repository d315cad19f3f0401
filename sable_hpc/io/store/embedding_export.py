"""An embedding for other programs: its fields, its cluster, and its potential in a cluster's orbitals."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

import numpy as np

from sable_hpc.analysis.cuts import Cut
from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.spin import SpinField
from sable_hpc.embedding.cluster import check_molecule, cluster_atoms, matrices, molecule_of
from sable_hpc.errors import InputError, choice, naming
from sable_hpc.io.codes import cluster_files
from sable_hpc.io.codes.cluster_files import MATRIX, MOLCAS, MOLPRO, XYZ
from sable_hpc.io.outputs import ARRAYS, COUNT, TABLE, VOLUME, Writer, kind_of
from sable_hpc.io.store.export import check_points
from sable_hpc.io.store.volume_text import cube_text, xsf_text
from sable_hpc.records.embedding import Embedding


def _named(name: str, by_spin: tuple[Any, ...]) -> dict[str, Any]:
    return dict(zip([name] if len(by_spin) == 1 else [f"{name}_up", f"{name}_down"], by_spin, strict=False))


def _potentials(result: Embedding) -> dict[str, Field]:
    """With spin, `v_emb` is the mean of the two."""
    return {"v_emb": result.v_emb} | _named("v_emb", result.v_emb_by_spin)


def _fields(result: Embedding) -> dict[str, Field | ErrorBand]:
    found = _potentials(result) | _named("v_emb_band", result.error_bands)
    densities = {"rho_ref": result.reference_components, "rho_misfit": result.misfit_components}
    densities |= {f"rho_fragment_{i}": each.density_components for i, each in enumerate(result.fragments, 1)}
    for name, each in densities.items():
        found |= _named(name, each.densities())
    return dict(found)


def _arrays(result: Embedding) -> dict[str, Any]:
    def stacked(by_spin: tuple[Field, ...]) -> np.ndarray:
        return np.array([each.coefficients for each in by_spin])

    basis, system, fragments = result.basis, result.basis.system, result.fragments
    arrays: dict[str, Any] = {
        "lattice": system.lattice,
        "m": basis.fields.m,
        "rho_ref": stacked(result.reference_components.densities()),
        "v_emb": stacked(result.v_emb_by_spin),
        "rho_fragments": np.array([stacked(each.density_components.densities()) for each in fragments]),
        "fragment_of_atom": np.array(
            [i for _, i in sorted((a, i) for i, e in enumerate(fragments) for a in e.atoms)]
        ),
        "electrons": np.array([each.electrons for each in fragments]),
        "moments": np.array([each.moment or 0.0 for each in fragments]),
        "energies": np.array([each.energy for each in fragments]),
        "notes": np.array(result.notes, dtype=str),
        "functional": result.functional or "none",
    }
    arrays |= {
        name: getattr(result, name)
        for name in ("converged", "misplaced", "epsilon", "temperature", "smearing")
    }
    if system.atoms:
        arrays |= {
            "elements": np.array([atom.element for atom in system.atoms]),
            "positions": system.positions,
        }
    if result.error_changes is not None:
        changes = (SpinField(tuple(map(basis.fields.field, each))) for each in result.error_changes)
        arrays["v_emb_changes"] = np.array([stacked(each.potentials()) for each in changes])
        arrays["v_emb_band"] = np.array([band.sample()[1] for band in result.error_bands])
    return arrays | {COUNT: len(arrays) + 1}


def _table(
    result: Embedding, field: str | None, points: int | None, cut: Cut | None
) -> dict[str, np.ndarray]:
    fields = _fields(result)
    if field is not None:
        fields = {field: fields[choice("--field", field, fields)]}
    if cut is None:
        positions = result.v_emb.sample(points)[0].reshape(-1, result.basis.system.dimension)
        places = dict(zip("xyz", positions.T, strict=False))
        return places | {name: each.sample(points)[1].ravel() for name, each in fields.items()}
    along = {
        name: cut.values(each) if isinstance(each, Field) else cut.widths(each)
        for name, each in fields.items()
    }
    return {"distance": cut.distance} | along


def _volume(result: Embedding, path: Path, name: str, points: int | None) -> str:
    fields, system = _fields(result), result.basis.system
    if system.dimension == 1:
        raise InputError("cube and XSF files are for 2 or 3 dimensions: export to .csv")
    title = f"sable_hpc {name}, in atomic units" + " (NOT CONVERGED)" * (not result.converged)
    values = fields[choice("--field", name, fields)].sample(points)[1]
    return (xsf_text if path.suffix.lower() == ".xsf" else cube_text)(values, system, title)


def _for_molecule(result: Embedding, kind: Any, name: str | None, mol: Any) -> str:
    potentials = _potentials(result)
    if name is None and len(potentials) > 1:
        raise InputError(
            f"{kind.title} holds one potential, and each spin has its own: choose --field v_emb_up, "
            "v_emb_down, or v_emb for their mean"
        )
    potential = potentials[name := choice("--field", name or "v_emb", potentials)]
    check_molecule(result, mol)
    if kind is MOLCAS:
        return cluster_files.molcas_text(potential, mol)
    matrix = matrices(potential.space, potential.coefficients, mol)
    return (
        cluster_files.molpro_text(matrix, mol) if kind is MOLPRO else cluster_files.matrix_text(matrix, name)
    )


def export_embedding(
    result: Embedding,
    writer: Writer,
    path: Path,
    *,
    field: str | None = None,
    points: int | None = None,
    cut: Cut | None = None,
    fragment: int = 0,
    mol: Any = None,
) -> None:
    """The suffix chooses the format. It is collective, and one rank writes."""

    def write() -> None:
        with naming("a line or an average") if cut is not None else nullcontext():
            kind = kind_of(path, TABLE, *([] if cut else [ARRAYS, VOLUME, XYZ, MOLPRO, MOLCAS, MATRIX]))
        writer.check(path, kind)
        if cut is None:
            check_points(cast(Any, result), points)
        if kind is ARRAYS:
            with writer.replacing(path, kind) as scratch, scratch.open("wb") as file:
                np.savez(file, **_arrays(result))
        elif kind is TABLE:
            columns = _table(result, field, points, cut)
            with writer.replacing(path, kind) as scratch:
                table = np.column_stack(list(columns.values()))
                np.savetxt(scratch, table, fmt="%.16e", delimiter=",", header=",".join(columns), comments="")
        elif kind is VOLUME:
            writer.write_text(path, kind, _volume(result, path, field or "v_emb", points))
        elif kind is XYZ:
            writer.write_text(path, kind, cluster_files.xyz_text(cluster_atoms(result, fragment)))
        elif mol is None and kind is not MOLCAS:
            raise InputError(f"{kind.title} needs the orbitals: give --basis, or in Python a molecule as mol")
        else:
            own = molecule_of(cluster_atoms(result, fragment), None) if mol is None else mol
            writer.write_text(path, kind, _for_molecule(result, kind, field, own))

    result.basis.comm.on_root(write)
