"""Result files as objects: loading them, saving results made in Python, and the summary of `show`."""

import json
import shutil
import uuid
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from sable_hpc.analysis.bands import Bands
from sable_hpc.analysis.perturbation import density_matrix_distance, sensitivity
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError, suggestion
from sable_hpc.io.outputs import RESULT, Writer
from sable_hpc.io.store import embeddings, records
from sable_hpc.io.store.archive import Archive, new_header, write_file
from sable_hpc.io.store.basis_record import decode_basis, encode_basis
from sable_hpc.io.store.large_arrays import put_on_disk
from sable_hpc.io.store.records import Record
from sable_hpc.model.atoms import Atom
from sable_hpc.records.embedding import Embedding
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.stored_rows import Share
from sable_hpc.solvers.results import GroundState, Result

_LISTS = {"notes": str, "not_covered": str, "valence": float, "conduction": float}  # stored as lines
_LISTS |= {"response_mesh": int, "parts": str}
# The keys that a summary has even where the file has no value, by the group that holds them.
_ALWAYS = {
    "": "gap fundamental_gap fundamental_gap_error band_edges occupied_width occupied_width_error "
    "work_function work_function_error decomposition",
    "band_edges": "valence_label conduction_label inversion",
    "decomposition": "non_interacting xc dispersion total",
    "surface": "upper_work_function lower_work_function",
}
UNPERTURBED = {"truncate": None, "noise": 0.0, "seed": None, "perturbation": None}


def is_perturbed(run: dict[str, Any]) -> bool:
    return run != run | UNPERTURBED


def run_name(index: int) -> str:
    return f"inversions/{index}"


def reference_record(kind: str, density: SpinField, notes: Sequence[str] = ()) -> Record:
    return {
        "kind": kind,
        "notes": "\n".join(notes),
        **records.encode_components("density_components", density),
    }


def _nested(record: Record) -> dict[str, Any]:
    """The numbers and text of a record, with its subgroups as dictionaries."""
    tree: dict[str, Any] = {}
    for key, value in record.items():
        if not hasattr(value, "shape"):
            *folders, leaf = key.split("/")
            branch = tree
            for folder in folders:
                branch = branch.setdefault(folder, {})
            branch[leaf] = list(map(_LISTS[leaf], value.splitlines())) if leaf in _LISTS else value
    return tree


def _with_nulls(entry: dict[str, Any]) -> dict[str, Any]:
    entry = dict.fromkeys(_ALWAYS[""].split()) | {"withheld": {}} | entry
    if "gap" in entry["withheld"]:
        entry |= dict.fromkeys(("gap_error", "direct_gap", "gamma_gap"))
    if "v_xc" in entry["withheld"]:
        entry["vxc_norm"] = None
    for group, names in _ALWAYS.items():
        if entry.get(group):
            entry[group] = dict.fromkeys(names.split()) | entry[group]
    return entry


class Results:
    """A result file, finished or not. Its parts are read when first used."""

    _ground_state_type = GroundState
    _inversion_type = Inversion
    _embedding_type = Embedding

    @classmethod
    def verified(cls, path: str | Path) -> Self:
        """Read through once, so that a damaged file is refused at once."""
        results = cls(path)
        results._archive.verify()
        return results

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self._archive = Archive(self.path)
        self._plan: list[dict[str, Any]] = self._archive.header["runs"]
        self._done = [index for index in range(len(self._plan)) if run_name(index) in self._archive.names]

    @property
    def case(self) -> str:
        """The text of the case file."""
        return self._archive.header["text"]

    @property
    def runs(self) -> list[dict[str, Any]]:
        """The parameters of each of `inversions`, as the case asked for them."""
        return [self._plan[index] for index in self._done]

    @cached_property
    def basis(self) -> PlaneWaveBasis:
        """The system, the mesh and the cut-off, on NumPy and one rank."""
        return self._decoder.basis

    @cached_property
    def _decoder(self) -> records.Decoder:
        record = self._archive.read("basis")
        return records.Decoder(decode_basis(record), record)

    def _state(self, name: str) -> GroundState | None:
        record = self._archive.read(name) if name in self._archive.names else {}
        return self._decoder.decode(self._ground_state_type, record) if "orbitals" in record else None

    @cached_property
    def hartree_fock(self) -> GroundState | None:
        """The Hartree-Fock solution, if the case has one."""
        return self._state("hartree_fock")

    @cached_property
    def ground_state(self) -> GroundState | None:
        """The state whose density is the reference, if it was computed here."""
        return self._state("reference") if "reference" in self._archive.names else self.hartree_fock

    @cached_property
    def reference(self) -> Field | None:
        """The density that was inverted, before any perturbation."""
        if "reference" in self._archive.names:
            return self._decoder.field(self._archive.read("reference")["density"])
        return None if self.hartree_fock is None else self.hartree_fock.density

    @cached_property
    def inversions(self) -> list[Inversion]:
        """The finished ones, in the order of the sweep."""
        return [self.inversion(position) for position in range(len(self._done))]

    @property
    def has_embedding(self) -> bool:
        """Whether it is the file of an embedding, finished or not."""
        return embeddings.NAME in {*json.loads(self._archive.header["settings"]), *self._archive.names}

    @cached_property
    def embedding(self) -> Embedding | None:
        """The `Embedding`, if the case has one and it is finished."""
        return self._embedding() if embeddings.NAME in self._archive.names else None

    def _embedding(self) -> Any:
        record = self._archive.read(embeddings.NAME)
        return embeddings.decode_embedding(self._embedding_type, self._decoder, record)

    def _name(self, position: int) -> str:
        if not -len(self._done) <= position < len(self._done):
            raise InputError(f"there is no run {position}: {self.path} holds {len(self._done)} inversion(s)")
        return run_name(self._done[position])

    def inversion(self, position: int) -> Inversion:
        """The one at `position` in `inversions`, without reading the others."""
        return self._decoder.decode(self._inversion_type, self._archive.read(self._name(position)))

    def bands(self, position: int | None = None) -> Bands | None:
        """The stored bands along the path: of the inversion at `position`, or else of the ground state."""
        names = ["hartree_fock", "reference"] if position is None else [self._name(position)]
        for record in (self._archive.read(name) for name in names if name in self._archive.names):
            if "band_path/k" in record:
                return self._decoder.decode(Bands, record, "band_path/")
        return None

    def _sensitivities(self, outlines: list[Record]) -> dict[int, Record]:
        """By position, for the perturbed runs whose twin is here and that do not hold theirs yet."""

        def key(position: int) -> tuple[Any, ...]:
            names = "method", "alpha", "xi", "gamma", "coupling", "epsilon"
            return tuple(outlines[position].get(name, 0.0) for name in names)

        runs, found = self.runs, {}
        clean = [not is_perturbed(run) for run in runs]
        twins = {key(position): position for position in range(len(runs)) if clean[position]}
        for position, outline in enumerate(outlines):
            if not clean[position] and key(position) in twins and "sensitivity/Q" not in outline:
                pair = self.inversion(position), self.inversion(twins[key(position)])
                if (
                    all(each.converged for each in pair)
                    and (pair[0].reference - pair[1].reference).norm() > 0
                ):
                    found[position] = records.encode(sensitivity(*pair), "sensitivity/")
        return found

    def _outlines(self) -> list[Record]:
        return [self._archive.read(run_name(index), arrays=False) for index in self._done]

    def summary(self) -> dict[str, Any]:
        """What `sable-hpc show --json` prints."""
        archive, outlines = self._archive, self._outlines()
        heads = {
            name: _nested(archive.read(name, arrays=False)) if name in archive.names else None
            for name in ("hartree_fock", "reference")
        }
        kind = json.loads(archive.header["settings"]).get("reference", {}).get("kind", "hartree-fock")
        reference = {"kind": kind, **(heads["hartree_fock"] or {})}
        inversions, late = [], self._sensitivities(outlines)
        for position, (run, outline) in enumerate(zip(self.runs, outlines, strict=True)):
            entry = run | _nested(outline | late.get(position, {}))
            entry = {"coupling": 0.0, "lieb": entry["energy"]["kinetic"]} | entry  # format 1 has neither
            entry = _with_nulls(entry)
            inversions.append(entry | {name: entry.get("sensitivity", {}).get(name) for name in ("Q", "R")})
        missing: list[Any] = [
            run for index, run in enumerate(self._plan) if run_name(index) not in archive.names
        ]
        if archive.header["needs_hartree_fock"] and heads["hartree_fock"] is None:
            missing.insert(0, "hartree-fock")
        if kind != "hartree-fock" and heads["reference"] is None:
            missing.insert(0, kind)
            reference = {"kind": kind}
        embedding: dict[str, Any] = {embeddings.NAME: None} if self.has_embedding else {}
        if embeddings.NAME in archive.names:
            record = archive.read(embeddings.NAME)
            embedding[embeddings.NAME] = embeddings.summary_of(record, _nested(record))
        elif embedding:
            missing.append(embeddings.NAME)
        solved = [*inversions, *filter(None, [*heads.values(), *embedding.values()])]
        return {
            **{name: archive.header[name] for name in ("version", "format_version")},
            "complete": not missing,
            "converged": not missing and all(entry.get("converged", True) for entry in solved),
            "missing": missing,
            "atoms": len(archive.read("basis", arrays=False).get("atoms/species", ())),
            "reference": heads["reference"] or reference,
            "hartree_fock": heads["hartree_fock"] if heads["reference"] else None,
            "inversions": inversions,
            **embedding,
        }

    def __repr__(self) -> str:
        if self.has_embedding:
            return f"Results({str(self.path)!r}, an embedding)"
        return f"Results({str(self.path)!r}, {len(self._done)} of {len(self._plan)} inversion(s))"


def comparisons(results: Results) -> dict[str, Record]:
    """What needs more than one run: Q and R, and on request the distances between density matrices."""
    found = results._sensitivities(results._outlines())
    extras = {run_name(results._done[position]): record for position, record in found.items()}
    wanted = json.loads(results._archive.header["settings"]).get("analysis", {}).get("density_matrices")
    if wanted and len(results._done) == len(results._plan) > 0:
        runs, solved = results.runs, results.inversions
        distances = np.full((len(runs), len(runs)), np.nan)
        for i, j in zip(*np.tril_indices(len(runs)), strict=True):
            if runs[i]["epsilon"] == runs[j]["epsilon"] and solved[i].converged and solved[j].converged:
                distances[i, j] = distances[j, i] = (
                    density_matrix_distance(solved[i], solved[j]) if i != j else 0
                )
        extras["comparisons"] = {"density_matrix_distance": distances}
    return extras


def stored_fields(path: Path, dataset: str) -> tuple[tuple[Field, Field | None], tuple[Atom, ...]]:
    """The "reference", "v_ext", or such as "inversions/3/v_s", with any magnetisation; and the atoms."""
    results, (name, _, key) = Results.verified(path), dataset.strip("/").rpartition("/")
    archive, size = results._archive, len(results.basis.fields.m)
    if not name and key in ("reference", "v_ext"):
        name = "basis" if key == "v_ext" else "reference" if "reference" in archive.names else "hartree_fock"
        key = "v_ext" if key == "v_ext" else "density"
        if name not in archive.names:
            raise InputError("its ground state is not finished")
    record = archive.read(name) if name in archive.names else {}
    if getattr(record.get(key), "shape", None) != (size,):
        examples = "reference", "v_ext", "hartree_fock/density", "inversions/0/density", "inversions/0/v_s"
        raise InputError(f"it has no field {dataset!r}: {suggestion(dataset, examples)}")
    if not record.get("converged", True):
        raise InputError(f"its {name} did not converge")
    spin = record.get({"density": "magnetisation", "reference": "reference_magnetisation"}.get(key, ""))
    decode = results._decoder.field
    return (decode(record[key]), None if spin is None else decode(spin)), results.basis.system.atoms


def stored_ground_state(path: Path, backend: Any, comm: Any) -> GroundState:
    """The one that a result file holds, on this backend and these ranks. It communicates nothing."""
    if path.suffix.lower() not in RESULT.suffixes:
        raise InputError(
            f"{path} is not a .save folder, a density of ABINIT or a result file. An embedding needs a whole "
            "calculation, since its fragments share the functional and the basis"
        )
    archive = Results.verified(path)._archive
    name = "reference" if "reference" in archive.names else "hartree_fock"
    if name not in archive.names or "orbitals" not in (record := archive.read(name)):
        raise InputError(f"{path} holds no finished ground state: embed the calculation itself")
    stored = archive.read("basis")
    return records.Decoder(decode_basis(stored, backend, comm), stored).decode(GroundState, record)


def save_embedding(path: Path, result: Embedding, overwrite: bool) -> None:
    """Collective."""
    comm = result.basis.comm
    comm.on_root(lambda: Writer(overwrite, override="overwrite=True").check(path, RESULT))
    job = comm.broadcast(uuid.uuid4().hex)
    header = new_header(job=job, fingerprint=job, text="", settings="{}", runs=[], needs_hartree_fock=False)
    sources = {
        "basis": encode_basis(result.basis),
        "reference": reference_record("given", result.reference_components),
        embeddings.NAME: embeddings.encode_embedding(result),
    }
    write_file(path, header, sources, {}, comm)


def _alike(one: PlaneWaveBasis, other: PlaneWaveBasis) -> bool:
    """Results that were loaded, or came from other processes, each have a copy of the basis."""
    if one.k is other.k:
        return True
    ours, theirs = (
        {key: value for key, value in encode_basis(each).items() if not key.endswith("/packed_upf")}
        for each in (one, other)
    )
    close = ("v_ext", "g_cut", "e_cut", "/weights")  # these are worked out anew
    return ours.keys() == theirs.keys() and all(
        np.shape(ours[key]) == np.shape(theirs[key])
        and (
            np.allclose(ours[key], theirs[key], 0, 1e-11)
            if key.endswith(close)
            else np.all(ours[key] == theirs[key])
        )
        for key in ours
    )


def save(
    path: str | Path,
    *results: Result | Embedding,
    hartree_fock: GroundState | None = None,
    ground_state: GroundState | None = None,
    inversions: Sequence[Inversion] = (),
    overwrite: bool = False,
) -> None:
    """Write results of one basis to a file that `load` and the commands can read. Collective.

    Args:
        path: The HDF5 file.
        results: Inversions and ground states, each of which finds its own place among the following. Or one
            embedding alone.
        hartree_fock: The Hartree-Fock solution.
        ground_state: Any other state whose density was inverted.
        inversions: In the order to keep.
        overwrite: Whether to replace a file that exists.
    """
    path, inversions = Path(path).expanduser(), list(inversions)
    if (
        len(results) == 1
        and isinstance(results[0], Embedding)
        and not (inversions or hartree_fock or ground_state)
    ):
        return save_embedding(path, results[0], overwrite)
    for result in results:
        if isinstance(result, Inversion):
            inversions.append(result)
        elif isinstance(result, GroundState) and result.kind == "hartree-fock" and hartree_fock is None:
            hartree_fock = result
        elif isinstance(result, GroundState) and ground_state is None:
            ground_state = result
        else:
            raise InputError(
                f"a file holds inversions and two ground states, and has no place for {result!r}"
            )
    everything = [*filter(None, [hartree_fock, ground_state]), *inversions]
    if not everything or not all(_alike(each.basis, everything[0].basis) for each in everything):
        raise InputError("save needs at least one result, and all must share one basis")
    basis = everything[0].basis
    basis.comm.on_root(lambda: Writer(overwrite, override="overwrite=True").check(path, RESULT))
    job = basis.comm.broadcast(uuid.uuid4().hex)
    spilled = path.with_name(f".{path.name}.{job}")

    def encoded(result: Result) -> Record:
        record = records.encode_result(result)
        if isinstance(record["orbitals"], Share):
            basis.comm.on_root(lambda: spilled.mkdir(exist_ok=True))
            record["orbitals"] = put_on_disk(record["orbitals"], spilled, "orbitals", basis.comm)
        return record

    sources = {"basis": encode_basis(basis)}
    sources |= {run_name(index): encoded(result) for index, result in enumerate(inversions)}
    if hartree_fock is not None:
        sources["hartree_fock"] = encoded(hartree_fock)
    if ground_state is not None:
        sources["reference"] = {"kind": ground_state.kind} | encoded(ground_state)
    elif inversions and (hartree_fock is None or (inversions[0].reference - hartree_fock.density).norm() > 0):
        sources["reference"] = reference_record("given", inversions[0].reference_components)
    parameters = ["method", "alpha", "xi", "gamma", "epsilon"]
    parameters += ["coupling"] * any(result.is_correlated for result in inversions)
    runs = [{name: getattr(result, name) for name in parameters} | UNPERTURBED for result in inversions]
    header = new_header(job=job, fingerprint=job, text="", settings="{}", runs=runs, needs_hartree_fock=False)
    try:
        write_file(path, header, sources, {}, basis.comm)
    finally:
        if basis.comm.rank == 0:
            shutil.rmtree(spilled, ignore_errors=True)
