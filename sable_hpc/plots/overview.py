"""The figures that suit a result file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sable_hpc.analysis.bands import DRAWN, bands_to, has_bands
from sable_hpc.analysis.comparison import Comparison
from sable_hpc.analysis.cuts import Cut
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results, is_perturbed
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.plots.connection import connection_charts
from sable_hpc.plots.levels import bands_chart
from sable_hpc.plots.panels import DISTANCE, against_epsilon
from sable_hpc.plots.potentials import field_charts, view_of
from sable_hpc.plots.spins import spin_charts
from sable_hpc.records.inversion import Inversion

_SYMBOLS = {"alpha": "α", "xi": "ξ", "gamma": "γ", "coupling": "λ"}


def series_labels(runs: list[dict[str, Any]]) -> list[str]:
    """For each run, the parameters other than ε that vary in the sweep."""
    varied = [key for key in runs[0] if key != "epsilon" and len({run[key] for run in runs}) > 1]
    shown = ([(_SYMBOLS.get(key, key), run[key]) for key in varied if run[key] is not None] for run in runs)
    labels = (", ".join(v if isinstance(v, str) else f"{k} = {v:g}" for k, v in each) for each in shown)
    return [label or "unperturbed" * bool(varied) for label in labels]


def by_series(results: Results) -> dict[str, list[Inversion]]:
    series: dict[str, list[Inversion]] = {}
    for label, result in zip(series_labels(results.runs), results.inversions, strict=True):
        series.setdefault(label, []).append(result)
    return series


def _sweep_charts(results: Results) -> Iterator[Chart]:
    if len({run.epsilon for run in results.inversions}) > 1:
        yield Chart(
            "distance",
            "The distance of the inversion's density from the reference, as ε falls.",
            [against_epsilon(DISTANCE, by_series(results), lambda run: run.distance)],
        )
    points: dict[str, list[dict[str, Any]]] = {}
    for label, entry in zip(series_labels(results.runs), results.summary()["inversions"], strict=True):
        if entry["Q"] is not None:
            points.setdefault(label, []).append(entry)
    if points:
        panels = []
        for name in "QR":
            lines = {
                label: sorted((each["epsilon"], each[name]) for each in rows)
                for label, rows in points.items()
            }
            curves = [
                Curve(label, [x for x, _ in xy], [y for _, y in xy], marked=True)
                for label, xy in lines.items()
            ]
            panels.append(Panel("ε (a.u.)", name, curves, log="x"))
        yield Chart(
            "sensitivity",
            "The share of a perturbation that reaches (a) the density and (b) the potential.",
            panels,
        )


def _main_run(results: Results) -> int | None:
    """The last converged, unperturbed run at the smallest ε, as far as there is one."""
    runs, solved = results.runs, results.inversions

    def merit(i: int) -> tuple[Any, ...]:
        return solved[i].converged, not is_perturbed(runs[i]), -solved[i].coupling, -solved[i].epsilon, i

    return max(range(len(runs)), key=merit, default=None)


def main_result(results: Results, position: int | None) -> tuple[int | None, Any]:
    """The run to draw, or else the ground state, with its position."""
    position = _main_run(results) if position is None else position
    if position is not None:
        results.inversion(position)  # refuses a run that is not there
    main = results.ground_state if position is None else results.inversions[position]
    if main is None:
        raise InputError(f"{results.path} holds no finished calculation yet: run the case again to resume it")
    return position, main


def _band_chart(results: Results, position: int | None, main: Any) -> Iterator[Chart]:
    basis, structures = results.basis, {}
    atoms, sampled = bool(basis.system.atoms), len(basis.mesh.points) > 1
    wanted: dict[str, tuple[Any, int | None]] = {"Hartree-Fock": (results.hartree_fock, None)}
    if main is not results.hartree_fock:
        wanted["Kohn-Sham"] = main, position
    for label, (result, place) in wanted.items():
        if result is not None and has_bands(result):
            # With exchange in a large basis, bands take as long as a run, so only stored ones are drawn.
            cheap = sampled and (not basis.matrix_free or (atoms and label == "Kohn-Sham"))
            empty = max(4 * basis.spin.parts, basis.occupied // 3) if atoms else 2
            stored = results.bands(place)
            if stored is not None or cheap:
                structures[label] = stored or bands_to(DRAWN, result, None, None, empty)
    if structures:
        yield bands_chart(wanted[list(structures)[-1]][0], structures)


def charts(
    results: Results,
    position: int | None = None,
    comparisons: Sequence[Comparison] = (),
    cut: Cut | None = None,
) -> list[Chart]:
    position, main = main_result(results, position)
    view, kind = view_of(main, cut), results.summary()["reference"]["kind"]
    series = by_series(results).values() if results.runs else ()
    siblings = next((runs for runs in series if any(run is main for run in runs)), [])
    found = [
        *field_charts(main, view, comparisons, siblings, kind),
        *spin_charts(main),
        *_band_chart(results, position, main),
    ]
    found = [replace(chart, banner="NOT CONVERGED" * (not main.converged)) for chart in found]
    if position is None:
        return found
    return [*found, *_sweep_charts(results), *connection_charts(results, position, view)]
