"""What is taken from a whole set: one file for fitting, and the functionals' mean scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.analysis.fitting import fitting_data
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.scores import Score, Scores, score_all
from sable_hpc.errors import InputError, naming
from sable_hpc.io.outputs import SET_EXPORT, Writer
from sable_hpc.io.store.export import check_points
from sable_hpc.io.store.sets import Entry, ResultSet, run_label
from sable_hpc.solvers.progress import Callback
from sable_hpc.version import __version__

_PER_ATOM = "energy", "density_driven", "functional_driven", "error"


def left_out(entries: Sequence[Entry]) -> list[str]:
    return [entry.name for entry in entries if not entry.has_inversion]


def _inversions(
    results: ResultSet, entries: Sequence[Entry], run: int
) -> Iterator[tuple[str, Inversion, dict[str, Any]]]:
    """With the label of its run. One at a time, so that the memory does not grow with the set."""
    if not any(entry.has_inversion for entry in entries):
        raise InputError(f"{results.folder} holds no converged inversion")
    for entry in entries:
        if entry.has_inversion:
            loaded = results.load(entry)
            yield entry.name, loaded.inversion(run), run_label(loaded.runs, run)


def export_set(
    results: ResultSet, entries: Sequence[Entry], writer: Writer, path: Path, points: int | None, run: int
) -> None:
    text = h5py.string_dtype()
    with (
        writer.replacing(path, SET_EXPORT) as scratch,
        scratch.open("w+b") as stream,
        h5py.File(stream, "w") as file,
    ):
        file.attrs.update(program="sable_hpc export", version=__version__, units="hartree and bohr")
        file.attrs["left_out"] = np.array(left_out(entries), dtype=text)
        for name, result, label in _inversions(results, entries, run):
            with naming(name):
                check_points(result, points)
                data = fitting_data(result, points)
            group = file.create_group(name)
            group.attrs.update(label, epsilon=result.epsilon)
            for key, value in data.items():
                is_text = np.asarray(value).dtype.kind == "U"
                group[key] = np.array(value, dtype=object).astype(text) if is_text else value


@dataclass(frozen=True)
class SetScores:
    by_structure: dict[str, Scores]
    means: Scores


def _mean(rows: Sequence[tuple[Score, float, int]]) -> Score:
    """From each structure's score, its inversion's gap and its atoms. Gaps become mean absolute errors."""
    if refused := next((row.refused for row, _, _ in rows if row.refused), None):
        return Score(converged=False, refused=refused)

    def mean(name: str) -> float | None:
        values = []
        for row, gap, atoms in rows:
            if (value := getattr(row, name)) is None:
                return None
            values.append(
                abs(value - gap) if name.endswith("gap") else value / (atoms if name in _PER_ATOM else 1)
            )
        return float(np.mean(values))

    means: dict[str, Any] = {
        name: mean(name) for name in ("rms", "gap", "own_gap", "density_error", *_PER_ATOM)
    }
    return Score(
        **means, converged=all(row.converged for row, _, _ in rows), is_inverted=rows[0][0].is_inverted
    )


def score_set(
    results: ResultSet, entries: Sequence[Entry], names: Sequence[str], run: int, callback: Callback | None
) -> SetScores:
    tables, atoms = {}, {}
    for structure, result, _ in _inversions(results, entries, run):
        tables[structure] = score_all(result, names, callback)
        atoms[structure] = len(result.basis.system.atoms) or 1
    means = Scores(
        {
            name: _mean([(table[name], table.gap, atoms[key]) for key, table in tables.items()])
            for name in names
        }
    )
    means.heading = (
        f"Means over {len(tables)} structure(s). The gaps are mean absolute differences from the inversion's."
    )
    means.energy_unit = "mHa per atom"
    means.gap_error = float(np.mean([table.gap_error or 0.0 for table in tables.values()]))
    means.v_xc_error = float(np.mean([table.v_xc_error or 0.0 for table in tables.values()]))
    return SetScores(tables, means)
