"""The commands that only read results, or write an example."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.cuts import chosen_cut
from sable_hpc.analysis.scores import Scores
from sable_hpc.analysis.scores import score as score_functionals
from sable_hpc.cli.console import reporting
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.errors import InputError, choice
from sable_hpc.io.case.case import EXAMPLES
from sable_hpc.io.outputs import CASE, Writer
from sable_hpc.io.store.export import export as export_fields
from sable_hpc.io.store.export import export_kind, is_folder
from sable_hpc.io.store.results import Results
from sable_hpc.io.store.save_folder import export_folder
from sable_hpc.io.store.set_reports import Members, export_set, score_label, score_set
from sable_hpc.io.store.set_rows import printable, run_label
from sable_hpc.io.store.sets import ResultSet
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import Result

_MOST_WARNINGS = 20  # of a set, which may have thousands


def warn(text: str) -> None:
    print(f"sable-hpc: warning: {text}", file=sys.stderr)


def writer_for(arguments: Namespace, results: Results) -> Writer:
    return Writer(arguments.force, [results.path], results._archive.sources.values())


def chosen_result(results: Results, run: int | None) -> Any:
    """The inversion of that index, by default the last; or the ground state of a file that has none."""
    if not results.runs and run is None and results.ground_state is not None:
        return results.ground_state
    return results.inversion(-1 if run is None else run)


def _comparisons(result: Result, functionals: list[str]) -> list[Comparison]:
    if not functionals:
        return []
    if not isinstance(result, Inversion):
        raise InputError("--compare needs an inversion")
    found = [compare(result, name) for name in functionals]
    print("\n".join(map(str, found)))
    return found


def show(arguments: Namespace, comm: Communicator) -> int:
    if arguments.results.is_dir():
        from sable_hpc.cli import sets

        sets.show(ResultSet.existing(arguments.results), arguments.json)
        return CONVERGED
    summary = Results.verified(arguments.results).summary()
    if arguments.json:
        print(json.dumps(summary, indent=1))
    else:
        from sable_hpc.cli.summary import print_summary

        print_summary(summary)
    return CONVERGED


def _warn_of_set(by_name: dict[str, list[str]]) -> None:
    """Each text once, with the structures that share it."""
    names: dict[str, list[str]] = {}
    for name, texts in by_name.items():
        for text in texts:
            names.setdefault(text, []).append(name)
    for text, some in list(names.items())[:_MOST_WARNINGS]:
        more = f" and {len(some) - 3} more" * (len(some) > 3)
        warn(printable(f"{', '.join(some[:3])}{more}: {text}"))
    if len(names) > _MOST_WARNINGS:
        warn(f"{len(names) - _MOST_WARNINGS} more such lines are not printed: `show` has them all")


def _warn_of_left_out(members: Members) -> None:
    _warn_of_set({name: [f"left out, since {reason}"] for name, reason in members.left_out.items()})


def _wants_folder(arguments: Namespace) -> bool:
    def flags(*names: str) -> dict[str, Any]:
        return {f"--{name}": getattr(arguments, name.replace("-", "_")) for name in names}

    of_fields = flags("field", "points", "compare", "for-fitting", "line", "average")
    return is_folder(arguments.output, flags("mesh", "shift", "bands"), of_fields)


def _export_set(arguments: Namespace) -> int:
    results = ResultSet.existing(arguments.results)
    if (
        _wants_folder(arguments)
        or not arguments.for_fitting
        or arguments.compare
        or arguments.field
        or arguments.line
        or arguments.average
    ):
        raise InputError("a set is exported --for-fitting, whole: for other exports, name one of its results")
    members = Members(results, -1 if arguments.run is None else arguments.run)
    writer = Writer(arguments.force, [results.result_path(entry) for entry in members.entries])
    export_set(members, writer, arguments.output, arguments.points)
    _warn_of_left_out(members)
    return CONVERGED


def export(arguments: Namespace, comm: Communicator) -> int:
    if arguments.results.is_dir():
        return _export_set(arguments)
    results = Results.verified(arguments.results)
    result = chosen_result(results, arguments.run)
    writer, path = writer_for(arguments, results), arguments.output
    if _wants_folder(arguments):
        print(
            *export_folder(result, writer, path, arguments.mesh, arguments.shift, arguments.bands), sep="\n"
        )
    else:
        cut = chosen_cut(result, arguments.line, arguments.average, arguments.points)
        writer.check(path, export_kind(path, arguments.for_fitting, cut))
        comparisons = _comparisons(result, arguments.compare)
        export_fields(
            result, writer, path, arguments.points, arguments.field, comparisons, arguments.for_fitting, cut
        )
    if not result.converged:
        warn(f"{path} holds a run that is NOT CONVERGED")
    return CONVERGED if result.converged else NOT_CONVERGED


def _sweep_line(label: dict[str, Any]) -> list[str]:
    return [f"scored in run {label['run']} of a sweep of {label['runs']} ({label['sweep']})"] * (
        label["runs"] > 1
    )


def _score_set(arguments: Namespace, callback: Callback) -> tuple[Scores, dict[str, Any]]:
    """The table, and its JSON."""
    members = Members(ResultSet.existing(arguments.results), arguments.run)
    found = score_set(members, arguments.functionals, callback)
    _warn_of_left_out(members)
    _warn_of_set({name: [*_sweep_line(each), *each["warnings"]] for name, each in found.labels.items()})
    rows = {}
    for name, mean in found.means.items():
        structures = {key: asdict(each[name]) | found.labels[key] for key, each in found.by_structure.items()}
        rows[name] = asdict(mean) | {"units": "hartree and bohr, per atom", "structures": structures}
    return found.means, rows


def _score_result(arguments: Namespace, callback: Callback) -> tuple[Scores, dict[str, Any]]:
    results = Results.verified(arguments.results)
    result = results.inversion(arguments.run)
    label = score_label(result, run_label(results.runs, arguments.run))
    for text in (*_sweep_line(label), *label["warnings"]):
        warn(text)
    table = score_functionals(result, arguments.functionals, callback=callback)
    return table, {name: asdict(row) | label for name, row in table.items()}


def score(arguments: Namespace, comm: Communicator) -> int:
    with reporting(speaks=True, notes=False) as display:
        table, rows = (_score_set if arguments.results.is_dir() else _score_result)(arguments, display.step)
    print(json.dumps(rows, indent=1) if arguments.json else table)
    refused = [f"{name}: {row.refused}" for name, row in table.items() if row.refused]
    if arguments.output is not None and len(refused) < len(table):
        from sable_hpc.plots.chart import save_charts
        from sable_hpc.plots.energy_units import in_unit
        from sable_hpc.plots.scores import scores_chart

        save_charts([in_unit(scores_chart(table), arguments.unit)], arguments.output, Writer(arguments.force))
    if refused:
        raise InputError("; ".join(refused))
    return CONVERGED if all(row.converged for row in table.values()) else NOT_CONVERGED


def plot(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.plots.chart import save_charts
    from sable_hpc.plots.energy_units import in_unit
    from sable_hpc.plots.figure_files import figures_in
    from sable_hpc.plots.overview import charts, main_result

    results = Results.verified(arguments.results)
    main = main_result(results, arguments.run)[1]
    cut = chosen_cut(main, arguments.line, arguments.average)
    comparisons = _comparisons(main, arguments.compare)
    figures = [in_unit(each, arguments.unit) for each in charts(results, arguments.run, comparisons, cut)]
    drawn = save_charts(figures, arguments.output, writer_for(arguments, results), arguments.pdf)
    print(*drawn, sep="\n")
    drawn += [each.with_suffix(".pdf") for each in drawn if arguments.pdf]
    if stale := [each.name for each in figures_in(arguments.output) if each not in drawn]:
        warn(
            f"{arguments.output} also holds {', '.join(stale)} from an earlier plot, maybe of another result"
        )
    return CONVERGED


def example(arguments: Namespace, comm: Communicator) -> int:
    name, path = arguments.name, arguments.output
    if name.endswith(".toml") and path is None:
        name, path = "starter", Path(name)
    choice("the example", name, sorted(each.stem for each in EXAMPLES.glob("*.toml")))
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    if path is None:
        sys.stdout.write(text)
        return CONVERGED
    Writer(arguments.force).write_text(path, CASE, text)
    print(f"wrote {path}. Next: sable-hpc run {path} -o {path.with_suffix('.h5')}")
    return CONVERGED
