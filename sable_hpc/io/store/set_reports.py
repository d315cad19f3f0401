"""What is taken from a whole set: one file for fitting, and the functionals' mean scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.analysis.fitting import fitting_data
from sable_hpc.analysis.scores import ENERGIES, GAPS, Score, Scores, score_all
from sable_hpc.errors import InputError, naming
from sable_hpc.io.outputs import COUNT, SET_EXPORT, Writer, count_of
from sable_hpc.io.store.export import check_points
from sable_hpc.io.store.set_rows import CONVERGED, UNITS, printable, run_label
from sable_hpc.io.store.sets import ResultSet
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.progress import Callback
from sable_hpc.version import __version__


@dataclass
class Members:
    """A set's inversions, one at a time, so that the memory does not grow with the set."""

    results: ResultSet
    run: int  # of each result's sweep
    left_out: dict[str, str] = field(default_factory=dict)  # why, by name; it is whole after an iteration

    def __post_init__(self) -> None:
        self.entries = self.results.entries()

    def __iter__(self) -> Iterator[tuple[str, Inversion, dict[str, Any]]]:
        """With its name, and the label of its run."""
        for entry in self.entries:
            if not entry.has_inversion:
                status = "it has no inversion" if entry.status == CONVERGED else f"it is {entry.status}"
                self.left_out[entry.name] = printable(": ".join(filter(None, [status, entry.message])))
                continue
            loaded = self.results.load(entry)
            result = loaded.inversion(self.run)
            if reason := (loaded.summary()["inversions"][self.run].get("withheld") or {}).get("v_xc"):
                self.left_out[entry.name] = f"its v_xc is withheld: {reason}"
            else:
                yield entry.name, result, run_label(loaded.runs, self.run)
        if len(self.left_out) == len(self.entries):
            first = "".join(f" ({name}: {why})" for name, why in islice(self.left_out.items(), 1))
            raise InputError(f"{self.results.folder} holds no converged inversion with a v_xc{first}")


def export_set(members: Members, writer: Writer, path: Path, points: int | None) -> None:
    text = h5py.string_dtype()
    with (
        writer.replacing(path, SET_EXPORT) as scratch,
        scratch.open("w+b") as stream,
        h5py.File(stream, "w") as file,
    ):
        file.attrs.update(program="sable_hpc export", version=__version__, units="hartree and bohr")
        for name, result, label in members:
            with naming(name):
                check_points(result, points)
                data = fitting_data(result, points)
            group = file.create_group(name)
            group.attrs.update(label, epsilon=result.epsilon, units=UNITS)
            for key, value in data.items():
                is_text = np.asarray(value).dtype.kind == "U"
                group[key] = np.array(value, dtype=object).astype(text) if is_text else value
        file.attrs[COUNT] = count_of(file)
        file.attrs["left_out"] = np.array(list(members.left_out), dtype=text)
        file.attrs["left_out_reasons"] = np.array(list(members.left_out.values()), dtype=text)


@dataclass(frozen=True)
class SetScores:
    by_structure: dict[str, Scores]
    labels: dict[str, dict[str, Any]]  # of each structure: its run, units and warnings
    means: Scores


def score_label(result: Inversion, run: dict[str, Any]) -> dict[str, Any]:
    reasons = [f"{name} is withheld, because {reason}" for name, reason in result.withheld.items()]
    return run | {"units": UNITS, "warnings": [*result.notes, *reasons]}


def _mean(rows: Sequence[tuple[Score, Scores, int]]) -> Score:
    """From each structure's score, its table and its atoms. Gaps become mean absolute errors."""
    if refused := next((row.refused for row, _, _ in rows if row.refused), None):
        return Score(converged=False, refused=refused)

    def mean(name: str) -> float | None:
        """Over the structures that do not withhold it. A metal's gap is the mesh's, which is 0."""
        values = []
        for row, table, atoms in rows:
            key = name.replace("fundamental_gap", table.leading_gap)
            truth = getattr(table, key.removeprefix("own_")) if name in GAPS else 0.0
            if name in row.withheld or truth is None:
                continue
            if (value := getattr(row, key)) is None:
                return None
            values.append(abs(value - truth) if name in GAPS else value / (atoms if name in ENERGIES else 1))
        return float(np.mean(values)) if values else None

    means: dict[str, Any] = {name: mean(name) for name in ("rms", *GAPS, "density_error", *ENERGIES)}
    converged = all(row.converged for row, _, _ in rows)
    return Score(**means, converged=converged, is_inverted=any(row.is_inverted for row, _, _ in rows))


def score_set(members: Members, names: Sequence[str], callback: Callback | None) -> SetScores:
    tables, labels, atoms = {}, {}, {}
    for structure, result, run in members:
        tables[structure], labels[structure] = score_all(result, names, callback), score_label(result, run)
        atoms[structure] = len(result.basis.system.atoms) or 1
    means = Scores(
        {name: _mean([(table[name], table, atoms[key]) for key, table in tables.items()]) for name in names}
    )
    means.heading = (
        f"Means over {len(tables)} structure(s). The gaps are mean absolute differences from the inversion's."
    )
    if partial := [key for key, table in tables.items() if any(row.withheld for row in table.values())]:
        means.heading += f"\nWhat is withheld of these is left out of the means: {', '.join(partial)}."
    means.fundamental_gap = means.gap = 0.0
    means.fundamental_gap_error = float(
        np.mean([table.fundamental_gap_error or table.gap_error or 0.0 for table in tables.values()])
    )
    means.energy_unit = "mHa per atom"
    means.gap_error = float(np.mean([table.gap_error or 0.0 for table in tables.values()]))
    means.v_xc_error = float(np.mean([table.v_xc_error or 0.0 for table in tables.values()]))
    return SetScores(tables, labels, means)
