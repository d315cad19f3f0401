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
from sable_hpc.plots.panels import DISTANCE, against_epsilon, band_panel, with_gap_error
from sable_hpc.plots.potentials import field_charts, view_of
from sable_hpc.plots.spins import spin_charts, splitting_panels
from sable_hpc.records.inversion import Inversion

_SYMBOLS = {"alpha": "α", "xi": "ξ", "gamma": "γ", "coupling": "λ"}
_DEEPEST = 0.7  # hartree under the highest occupied level, to which a solid's bands are drawn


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
        yield Chart("distance", "", [against_epsilon(DISTANCE, by_series(results), lambda run: run.distance)])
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
        yield Chart("sensitivity", "", panels)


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
            options = {
                "points": {1: 20, 2: 8, 3: 10}[basis.system.dimension],
                "empty": 4 * basis.spin.parts if atoms else 2,
            }
            if (
                structure := results.bands(place)
                or (bands_to(DRAWN, result, None, **options) if cheap else None)
            ) is not None:
                structures[label] = structure
    if structures:
        first = max(0, basis.occupied - 5)
        if atoms:  # all but the semicore levels
            first = int((main.bands.max(axis=0) < main.homo - _DEEPEST).sum())
        panel = band_panel(structures, first, in_ev=atoms, metal=atoms and main.gap == 0)
        if isinstance(main, Inversion) and "Kohn-Sham" in structures:
            panel = with_gap_error(panel, structures["Kohn-Sham"], main)
        yield Chart("bands", "", [panel, *splitting_panels(main, list(structures.values())[-1], panel)])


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
