"""Dependence on the number of electrons and on the norm's screening, and a density that no state has."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel, power_of_ten
from sable_hpc.plots.overview import by_series
from sable_hpc.plots.panels import DISTANCE, View, against_epsilon, density_unit
from sable_hpc.records.inversion import Inversion
from sable_hpc.studies.findings import (
    Finding,
    Verdict,
    claim,
    descending,
    final_slope,
    hartree_fock_of,
    some,
    system_panels,
    unit_slope,
)


def electrons(cases: list[Results]) -> Iterator[Finding]:
    cases = sorted(cases, key=lambda case: case.basis.system.electrons)
    series = {f"n = {case.basis.system.electrons}": case.inversions for case in cases}
    solved = [(hartree_fock_of(case), good[-1]) for case in cases if (good := descending(case.inversions))]
    counts = [forward.basis.system.electrons for forward, _ in solved]
    gaps = [
        Curve(label, counts, [pair[i].gap for pair in solved], marked=True)
        for i, label in enumerate(("Hartree-Fock", "Kohn-Sham, at the smallest ε"))
    ]
    panels = [
        against_epsilon(DISTANCE, series, lambda run: run.distance, guides=unit_slope(series)),
        Panel("electrons per cell", "gap (hartree)", gaps, log="x"),
    ]
    yield Chart("distances", "The potential is scaled with n. A gap of zero means an ensemble.", panels)

    def growth() -> Verdict:
        columns = [{run.epsilon: run.distance for run in runs} for runs in series.values()]
        small = [epsilon for epsilon in columns[0] if epsilon <= 1e-2]
        rising = all(a[e] < b[e] for a, b in itertools.pairwise(columns) for e in small)
        factor = columns[-1][min(small)] / columns[0][min(small)]
        return (
            f"{factor:.3g} times larger for n = {counts[-1]} than for n = {counts[0]}",
            rising and factor > 1,
        )

    runs = [run for each in series.values() for run in each]
    yield claim("Large n needs smaller ε.", "The distance rises with n at every ε ≤ 0.01.", runs, growth)


def screening(cases: list[Results]) -> Iterator[Finding]:
    series, runs = by_series(cases[0]), cases[0].inversions
    yield Chart("system", "The system.", system_panels(hartree_fock_of(cases[0])))
    least, most = (pick(run.gamma for run in runs) for pick in (min, max))
    norms: dict[str, Callable[[Inversion], float]] = {
        f"X(γ = {least:g})": lambda run: (run.density - run.reference).norm("X", gamma=least),
        f"X(γ = {most:g})": lambda run: (run.density - run.reference).norm("X", gamma=most),
        "L²": lambda run: (run.density - run.reference).norm("L2"),
    }
    panels = [against_epsilon(f"‖ρᵋ − ρ_ref‖ in {name} (a.u.)", series, norm) for name, norm in norms.items()]
    yield Chart("distances", "Inversions with each γ in the penalty, measured in three norms.", panels)

    def best_fit() -> Verdict:
        rivals = [[run for run in runs if run.epsilon == e] for e in {run.epsilon for run in runs}]
        wins = [min(each, key=norm).gamma == least for each in rivals for norm in norms.values()]
        return f"γ = {least:g} is best in {sum(wins)} of {len(wins)} comparisons", all(wins) and least < most

    yield claim("The smallest γ fits best in every norm.", "At every ε, in all three norms.", runs, best_fit)


def negative(cases: list[Results]) -> Iterator[Finding]:
    series = by_series(cases[0])
    runs = next(iter(series.values()))
    reference = runs[0].reference
    view = View(reference)
    fields = {f"ε = {power_of_ten(run.epsilon)}": run.density for run in some(runs, (1, 0.1, 1e-2, 1e-6))}
    densities = view.panel(f"density ({density_unit(reference)})", fields)
    panels = [
        replace(densities, curves=[*densities.curves, Curve("ρ_ref", *view.line(reference), style=-1)]),
        against_epsilon(DISTANCE, series, lambda run: run.distance),
    ]
    yield Chart("plateau", "A reference that dips below zero, and its proximal densities.", panels)

    def plateau() -> Verdict:
        slope = final_slope(runs)
        return f"slope {slope:.4f}, at the distance {descending(runs)[-1].distance:.5f}", slope < 0.05

    test = "The slope is under 0.05 between the two smallest ε."
    yield claim("The distance of a non-N-representable density levels off.", test, runs, plateau)
