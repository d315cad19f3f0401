"""The commands that only read results, or write an example."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.scores import score as score_functionals
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.errors import InputError, choice
from sable_hpc.io import files
from sable_hpc.io.case.case import EXAMPLES
from sable_hpc.io.store.export import export as export_fields
from sable_hpc.io.store.results import Results
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.results import Result


def _comparisons(result: Result, functionals: list[str]) -> list[Comparison]:
    if not functionals:
        return []
    if not isinstance(result, Inversion):
        raise InputError("--compare needs an inversion")
    found = [compare(result, name) for name in functionals]
    print("\n".join(map(str, found)))
    return found


def show(arguments: Namespace, comm: Communicator) -> int:
    summary = Results.verified(arguments.results).summary()
    if arguments.json:
        print(json.dumps(summary, indent=1))
    else:
        from sable_hpc.cli.summary import print_summary

        print_summary(summary)
    return CONVERGED


def export(arguments: Namespace, comm: Communicator) -> int:
    results = Results.verified(arguments.results)
    files.check_output(arguments.output, [arguments.results], devices=True)
    forward_only = not results.runs and arguments.run is None and results.ground_state is not None
    result = (
        results.ground_state
        if forward_only
        else results.inversion(-1 if arguments.run is None else arguments.run)
    )
    assert result is not None
    comparisons = _comparisons(result, arguments.compare)
    export_fields(
        result, arguments.output, arguments.points, arguments.field, comparisons, arguments.for_fitting
    )
    if not result.converged:
        print(f"sable-hpc: warning: {arguments.output} holds a run that is NOT CONVERGED", file=sys.stderr)
    return CONVERGED if result.converged else NOT_CONVERGED


def score(arguments: Namespace, comm: Communicator) -> int:
    table = score_functionals(
        Results.verified(arguments.results).inversion(arguments.run), arguments.functionals
    )
    print(table)
    return CONVERGED if all(row.converged for row in table.values()) else NOT_CONVERGED


def plot(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.plots.chart import save_chart
    from sable_hpc.plots.overview import charts, main_result

    results = Results.verified(arguments.results)
    comparisons = _comparisons(main_result(results, arguments.run)[1], arguments.compare)
    drawn = [save_chart(chart, arguments.output) for chart in charts(results, arguments.run, comparisons)]
    print(*drawn, sep="\n")
    # A figure of ours has its numbers beside it.
    ours = (each for each in sorted(arguments.output.glob("*.png")) if each.with_suffix(".csv").exists())
    if stale := [each.name for each in ours if each not in drawn]:
        print(
            f"sable-hpc: warning: {arguments.output} also holds {', '.join(stale)} from an earlier plot, "
            "perhaps of another result",
            file=sys.stderr,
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
    if path.exists():
        raise InputError(f"{path} exists: remove it, or choose another name")
    files.write_text(path, text)
    print(f"wrote {path}. Next: sable-hpc run {path} -o {path.with_suffix('.h5')}")
    return CONVERGED
