"""Dependence on the model (α, ξ)."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sable_hpc.analysis.bands import bands
from sable_hpc.analysis.perturbation import density_matrix_distance
from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel, power_of_ten
from sable_hpc.plots.levels import band_panel
from sable_hpc.plots.overview import by_series
from sable_hpc.plots.panels import DISTANCE, View, against_epsilon, density_unit
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import GroundState
from sable_hpc.studies.findings import (
    Claim,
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

Series = dict[str, list[Inversion]]


def _at(run: Inversion) -> str:
    return f"ε = {power_of_ten(run.epsilon)}"


def _density_chart(forward: GroundState, series: Series) -> Chart:
    view, unit, densities, errors = View(forward.density), density_unit(forward.density), [], []
    for label in dict.fromkeys([next(iter(series)), next(reversed(series))]):
        fields = {_at(run): run.density for run in some(series[label], (1, 0.1, 0.01))}
        panel = view.panel(f"ρᵋ ({unit})", fields, label)
        densities.append(
            replace(panel, curves=[*panel.curves, Curve("ρ_ref", *view.line(forward.density), -1)])
        )
        lines = {
            _at(run): view.line(run.density - run.reference)
            for run in some(series[label], (1e-2, 1e-4, 1e-6))
        }
        curves = [Curve(name, x, np.abs(y)) for name, (x, y) in lines.items()]
        errors.append(Panel(panel.x_label, f"|ρᵋ − ρ_ref| ({unit})", curves, label, "y"))
    return Chart("densities", "Proximal densities, and their pointwise errors.", [*densities, *errors])


def _exchange_chart(forward: GroundState, series: Series) -> Chart:
    view, panels = View(forward.density), []
    for shown in some(next(iter(series.values())), (1, 1e-2, 1e-4, 1e-8)):
        runs = {
            label: run
            for label in series
            for run in descending(series[label])
            if run.epsilon == shown.epsilon
        }
        fields = {label: run.v_xc for label, run in runs.items()}
        panels.append(
            view.panel("v_x (hartree)", fields, _at(shown), fit=shown if shown.epsilon < 1e-5 else None)
        )
    return Chart("exchange", "The exchange potential of each model, with zero mean, as ε falls.", panels)


def _matrix_distances(series: Series) -> list[Curve]:
    curves = []
    for first, second in itertools.combinations(series.values(), 2):
        pairs = [(a, b) for a in descending(first) for b in descending(second) if a.epsilon == b.epsilon]
        label = " and ".join(f"({runs[0].alpha:g}, {runs[0].xi:g})" for runs in (first, second))
        distances = [density_matrix_distance(a, b) for a, b in pairs]
        curves.append(Curve(label, [a.epsilon for a, _ in pairs], distances, marked=True))
    return curves


def _claims(forward: GroundState, series: Series, matrices: list[Curve]) -> Iterator[Claim]:
    runs = [run for each in series.values() for run in each]
    distance = {(run.alpha, run.xi, run.epsilon): run.distance for run in runs}
    small = sorted({run.epsilon for run in runs if run.epsilon <= 1e-2})

    def slope() -> Verdict:
        slopes = [final_slope(each) for each in series.values()]
        return f"slopes {min(slopes):.3f} to {max(slopes):.3f}", all(abs(each - 1) <= 0.05 for each in slopes)

    def alpha() -> Verdict:
        gains = [distance[0, xi, e] / distance[1, xi, e] for xi in (0, 1) for e in small]
        return f"a factor {min(gains):.3g} to {max(gains):.3g}", 3 <= min(gains) <= max(gains) <= 30

    def xi() -> Verdict:
        gains = [distance[a, 0, e] / distance[a, 1, e] for a in (0, 1) for e in small]
        return f"a factor {min(gains):.3g} to {max(gains):.3g}", 0.5 <= min(gains) <= max(gains) <= 2

    def meeting() -> Verdict:
        first, last = (max(curve.y[end] for curve in matrices) for end in (0, -1))
        return f"the largest distance falls from {first:.2g} to {last:.1e}", last < 1e-4 * first

    def gaps() -> Verdict:
        gap = descending(runs)[-1].gap
        return f"Kohn-Sham {gap:.6f}, Hartree-Fock {forward.gap:.6f} hartree", gap < forward.gap

    for statement, test, judge in (
        ("The distance has slope 1 at small ε.", "Within 0.05, between the two smallest ε.", slope),
        ("α = 1 gains about ten times.", "A factor from 3 to 30 at every ε ≤ 0.01.", alpha),
        ("ξ = 1 gains little.", "A factor from 0.5 to 2 at every ε ≤ 0.01.", xi),
        ("The four models meet.", "Their density matrices come 10,000 times closer over the sweep.", meeting),
        ("The Kohn-Sham gap is below the Hartree-Fock gap.", "At the smallest ε.", gaps),
    ):
        yield claim(statement, test, runs, judge)


def report(cases: list[Results]) -> Iterator[Finding]:
    forward, series = hartree_fock_of(cases[0]), by_series(cases[0])
    yield Chart("system", "The system.", system_panels(forward))
    matrices = _matrix_distances(series)
    panels = [
        against_epsilon(DISTANCE, series, lambda run: run.distance, guides=unit_slope(series)),
        Panel("ε (a.u.)", "‖D − D′‖, Frobenius, rms over k", matrices, "between the models (α, ξ)", "xy"),
    ]
    yield Chart("distances", "Distances of the densities, and between the models' density matrices.", panels)
    yield _density_chart(forward, series)
    if best := descending(next(iter(series.values()))):
        yield _exchange_chart(forward, series)
        structures = {"Hartree-Fock": bands(forward), f"Kohn-Sham, {_at(best[-1])}": bands(best[-1])}
        yield Chart("bands", "Bands, aligned at the top of the valence band.", [band_panel(structures)])
    yield from _claims(forward, series, matrices)
