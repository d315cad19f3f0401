"""The cost and the reach of DIIS, orbital rotations and Newton's method."""

import itertools
from collections.abc import Iterator

from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.records.inversion import Inversion
from sable_hpc.studies.findings import Finding, Verdict, claim, descending


def _cost_panel(series: dict[str, list[Inversion]], label: str, key: str) -> Panel:
    curves = []
    for style, (name, runs) in enumerate(series.items()):
        # Each run starts from the one before it, so its cost includes theirs.
        totals = list(zip(runs, itertools.accumulate(getattr(run, key) for run in runs), strict=True))
        good = [(run.epsilon, total) for run, total in totals if run.converged]
        curves.append(Curve(name, [x for x, _ in good], [y for _, y in good], style, marked=True))
        for run, total in [each for each in totals if not each[0].converged][:1]:
            curves.append(Curve(f"{name}: fails", [run.epsilon], [total], style, marked=True, joined=False))
    return Panel("ε (a.u.)", label, curves, log="xy")


def report(cases: list[Results]) -> Iterator[Finding]:
    series = {
        case.path.stem.removeprefix("methods-"): sorted(case.inversions, key=lambda run: -run.epsilon)
        for case in cases
    }
    panels = [
        _cost_panel(series, "iterations, summed from the largest ε", "iterations"),
        _cost_panel(series, "solver time, summed (s)", "seconds"),
    ]
    yield Chart("cost", "The cost of reaching each ε. A large marker is a method's first failure.", panels)

    def failure() -> Verdict:
        first = {
            name: max((run.epsilon for run in runs if not run.converged), default=0.0)
            for name, runs in series.items()
            if runs[0].method == "diis"
        }
        text = ", ".join(
            f"{name} " + (f"first fails at ε = {e:g}" if e else "never fails") for name, e in first.items()
        )
        return text, 1e-4 <= min(first.values()) <= max(first.values()) <= 1e-2

    def agreement() -> Verdict:
        exact = {run.epsilon: run.distance for run in descending(series["newton"])}
        others = [run for name, runs in series.items() if name != "newton" for run in descending(runs)]
        worst = max(abs(run.distance / exact[run.epsilon] - 1) for run in others)
        reach = ", ".join(f"{name} {descending(runs)[-1].epsilon:g}" for name, runs in series.items())
        return f"relative difference {worst:.1e}; smallest ε converged: {reach}", worst < 1e-4

    yield claim("DIIS fails near ε = 1e-3.", "Its first failure is within a decade of that.", [], failure)
    yield claim("The methods agree where they converge (ours).", "Distances agree to 1e-4.", [], agreement)
