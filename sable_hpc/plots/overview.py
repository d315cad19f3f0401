"""The figures that suit a result file."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sable_hpc.analysis.bands import bands, has_bands
from sable_hpc.analysis.comparison import Comparison
from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.field import Field
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results, is_perturbed
from sable_hpc.plots.chart import Chart, Curve, Panel, power_of_ten
from sable_hpc.plots.connection import connection_charts
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.plots.panels import DISTANCE, View, against_epsilon, band_panel, density_unit, scan_panels
from sable_hpc.solvers.results import Result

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


def _named(name: str, fields: Sequence[Field]) -> dict[str, Field]:
    return dict(zip([name] if len(fields) == 1 else [f"{name} ↑", f"{name} ↓"], fields, strict=False))


def _centred(run: Inversion, fields: Sequence[Field]) -> list[Field]:
    """With the constant of the run's own v_xc, so that only their shapes differ."""
    weighted = zip(fields, run.by_spin("v_xc"), run.by_spin("reference"), strict=True)
    return [each + (own - each).pair(rho) / (rho.integral or 1.0) for each, own, rho in weighted]


def _less(run: Inversion, comparison: Comparison) -> list[Field]:
    pairs = zip(run.by_spin("v_xc"), _centred(run, comparison.resolved), strict=True)
    return [ours - theirs for ours, theirs in pairs]


def _footnote(run: Inversion) -> str:
    """One line, with what the band cannot show."""
    basis = run.basis
    if run.v_xc_band is None:
        return "This result has no error band: see show."
    caveats = [note for note in run.notes if not note.startswith(("chose ε", "the cell was", "assumed"))]
    parts = ["the density's own error"]
    if basis.system.atoms:
        parts.append(f"waves shorter than {2 * math.pi / math.sqrt(2 * basis.e_cut):.2f} bohr")
    return f"Not in the band: {' and '.join(parts)}." + f" {len(caveats)} note(s) in show." * bool(caveats)


def _potential_curves(
    main: Inversion, results: Results, comparisons: Sequence[Comparison]
) -> dict[str, Field]:
    """v_xc, and beside it its parts, the functionals', or itself at larger ε."""
    at = f"ε = {power_of_ten(main.epsilon)}"
    others = _named("v_x", main.by_spin("v_x")) | _named("v_c", main.by_spin("v_c"))
    for each in comparisons:
        others |= _named(f"{each.functional.upper()}, as resolved", _centred(main, each.resolved))
    if others:
        return _named(f"v_xc, {at}", main.by_spin("v_xc")) | others
    siblings = next(runs for runs in by_series(results).values() if any(run is main for run in runs))
    larger = sorted(
        (run for run in siblings if run.converged and run is not main), key=lambda run: run.epsilon
    )
    for run in larger[:: -(len(larger) // 4 + 1)] if main.v_spin is None else []:
        others[f"ε = {power_of_ten(run.epsilon)}"] = run.v_xc
    return _named(at, main.by_spin("v_xc")) | others


def _field_charts(
    main: Result, results: Results, view: Any, comparisons: Sequence[Comparison]
) -> Iterator[Chart]:
    rho = f"density ({density_unit(main.density)})"
    if not isinstance(main, Inversion):
        densities = (main.density,) if main.magnetisation is None else main.spin_densities
        yield Chart("density", "The density.", view.panels(rho, _named("ρ", densities)))
        yield Chart(
            "potentials", "", view.panels("potential (hartree)", {"v_ext": main.v_ext, "v_H": main.v_h})
        )
        return
    at = f"ε = {power_of_ten(main.epsilon)}"
    densities_shown = _named(f"ρᵋ, {at}", main.by_spin("density")) | _named(
        "ρ_ref", main.by_spin("reference")
    )
    yield Chart("density", "", view.panels(rho, densities_shown))
    parts = _named(f"v_s, {at}", main.by_spin("v_s")) | {"v_ext": main.v_ext, "v_H": main.v_h}
    yield Chart("potentials", "", view.panels("potential (hartree)", parts, main), footnote=_footnote(main))
    exchange_only = results.summary()["reference"]["kind"] == "hartree-fock"
    label = "exchange potential v_x (hartree)" if exchange_only else "v_xc (hartree)"
    curves = _potential_curves(main, results, comparisons)
    yield Chart("v_xc", "", view.panels(label, curves, main), footnote=_footnote(main))
    if comparisons:
        apart = {
            name: field
            for each in comparisons
            for name, field in _named(f"less {each.functional.upper()}", _less(main, each)).items()
        }
        panels = view.panels("v_xc less a functional's (hartree)", apart, main)
        yield Chart("comparison", "", panels, footnote=_footnote(main))
    if main.scan is not None and len(main.scan.epsilon):
        yield Chart("epsilon_choice", main.scan.reason, scan_panels(main.scan, main.epsilon))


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
            options = {"points": {1: 20, 2: 8, 3: 12}[basis.system.dimension], "empty": 4 if atoms else 2}
            if (
                structure := results.bands(place) or (bands(result, **options) if cheap else None)
            ) is not None:
                structures[label] = structure
    if structures:
        first = max(0, basis.occupied - 5)
        if atoms:  # all but the semicore levels
            first = int((main.bands.max(axis=0) < main.homo - _DEEPEST).sum())
        yield Chart("bands", "", [band_panel(structures, first, in_ev=atoms, metal=atoms and main.gap == 0)])


def charts(
    results: Results, position: int | None = None, comparisons: Sequence[Comparison] = ()
) -> list[Chart]:
    position, main = main_result(results, position)
    view = CrystalView(main.basis.system) if main.basis.system.atoms else View(main.density)
    found = [*_field_charts(main, results, view, comparisons), *_band_chart(results, position, main)]
    found = [replace(chart, banner="NOT CONVERGED" * (not main.converged)) for chart in found]
    if position is None:
        return found
    return [*found, *_sweep_charts(results), *connection_charts(results, position, view)]
