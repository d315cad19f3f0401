"""The adiabatic connection: its integrand, and the potential that holds the density fixed."""

from collections.abc import Iterator
from typing import Any

from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.records.inversion import Inversion


def connection_charts(results: Results, position: int, view: Any) -> Iterator[Chart]:
    """Of the runs that differ from the one at `position` in λ alone, if there are several."""
    own = results.runs[position] | {"coupling": None}
    pairs = zip(results.runs, results.inversions, strict=True)
    every: list[Inversion] = [result for run, result in pairs if run | {"coupling": None} == own]
    runs = sorted((run for run in every if run.converged), key=lambda run: run.coupling)
    if len({run.coupling for run in runs}) < 2:
        return
    footnote = f"{len(every) - len(runs)} run(s) did not converge, and are left out." * (
        len(runs) < len(every)
    )
    couplings = [run.coupling for run in runs]
    energies = {"W_λ": [run.interaction_energy for run in runs], "F_λ": [run.lieb for run in runs]}
    panels = [
        Panel("λ", f"{name} (hartree per cell)", [Curve("", couplings, values, marked=True)])
        for name, values in energies.items()
    ]
    yield Chart(
        "connection",
        "Along the adiabatic connection: (a) the interaction energy and (b) Lieb's functional.",
        panels,
        footnote=footnote,
    )
    rests = {f"λ = {run.coupling:g}": run.v_rest + run.coupling * run.v_h for run in runs}
    fields = {name: rest - rest.mean for name, rest in rests.items()}
    panels = view.panels("v_λ − v_ext − (1 − λ) v_H (hartree)", fields, runs[0])
    yield Chart(
        "connection_potentials",
        "The potential that holds the density fixed at each coupling λ, less its mean.",
        panels,
        footnote=footnote,
    )
