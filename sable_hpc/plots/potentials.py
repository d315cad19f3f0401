"""The figures of one result's density and potentials."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sable_hpc.analysis.comparison import Comparison
from sable_hpc.analysis.cuts import Cut
from sable_hpc.basis.field import Field
from sable_hpc.plots.chart import Chart, Map, power_of_ten
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.plots.cuts import CutView, SlabView
from sable_hpc.plots.panels import View, density_unit, scan_panels
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.vacuum import vacua
from sable_hpc.solvers.results import GroundState, Result


def view_of(result: Result, cut: Cut | None = None) -> Any:
    if cut is not None:
        return CutView(cut)
    if len(spaces := vacua(result)) == 1:
        return SlabView(result, spaces[0])
    return CrystalView(result.basis.system) if result.basis.system.atoms else View(result.density)


def _named(name: str, fields: Sequence[Field]) -> dict[str, Field]:
    return dict(zip([name] if len(fields) == 1 else [f"{name} ↑", f"{name} ↓"], fields, strict=False))


def _title(comparison: Comparison) -> str:
    name = comparison.functional
    return (
        name
        if comparison.of_result and not comparison.is_inverted
        else name.upper().replace("LDA_X", "LDA exchange")
    )


def _centred(run: Inversion, fields: Sequence[Field]) -> list[Field]:
    """With the constant of the run's own v_xc, so that only their shapes differ."""
    weighted = zip(fields, run.by_spin("v_xc"), run.by_spin("reference"), strict=True)
    return [each + (own - each).pair(rho) / (rho.integral or 1.0) for each, own, rho in weighted]


def _footnote(run: Inversion) -> str:
    """One line, with what the band cannot show."""
    basis = run.basis
    if run.v_xc_band is None:
        return "This result has no error band: see show."
    caveats = [note for note in run.notes if not note.startswith(("chose ε", "the cell was", "assumed"))]
    parts = ["the density's own error"]
    if basis.system.atoms:
        whose = "" if run.guide is None else f", which follow the guide ({run.guide})"
        parts.append(f"wavelengths under {2 * math.pi / math.sqrt(2 * basis.e_cut):.2f} bohr{whose}")
    return f"Not in the band: {' and '.join(parts)}." + f" {len(caveats)} note(s) in show." * bool(caveats)


def _potential_curves(
    main: Inversion, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> dict[str, Field]:
    """v_xc, and beside it its parts, the functionals', or itself at larger ε."""
    at, name = f"ε = {power_of_ten(main.epsilon)}", "v_x" if kind == "hartree-fock" else main.rest_name
    others = _named("v_x", main.by_spin("v_x")) | _named("v_c", main.by_spin("v_c"))
    if kind == "oep":
        name, others = "OEP", _named("inverted Hartree-Fock", main.by_spin("v_x"))
    for each in comparisons:
        label = _title(each) + ", as resolved" * (not each.of_result) + ", inverted" * each.is_inverted
        others |= _named(label + "′" * (label in others), _centred(main, each.resolved))
    if others:
        return _named(f"{name}, {at}", main.by_spin("v_rest")) | others
    larger = sorted(
        (run for run in siblings if run.converged and run is not main), key=lambda run: run.epsilon
    )
    for run in larger[:: -(len(larger) // 4 + 1)] if main.v_spin is None else []:
        others[f"ε = {power_of_ten(run.epsilon)}"] = run.v_rest
    return _named(at, main.by_spin("v_rest")) | others


def _density_chart(main: Result, view: Any) -> Chart:
    if isinstance(main, Inversion):
        shown = _named(f"ρᵋ, ε = {power_of_ten(main.epsilon)}", main.by_spin("density"))
        shown |= _named("ρ_ref", main.by_spin("reference"))
    else:
        shown = _named("ρ", (main.density,) if main.magnetisation is None else main.spin_densities)
    return Chart("density", "", view.panels(f"density ({density_unit(main.density)})", shown))


def _v_xc_chart(
    main: Inversion, view: Any, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> Chart:
    label = "exchange potential v_x (hartree)" if kind in ("hartree-fock", "oep") else "v_xc (hartree)"
    if main.foreign_term is not None:
        label = "v_s − v_ext − v_H, not v_xc (hartree)"
    curves = _potential_curves(main, comparisons, siblings, kind)
    # The functionals' and other results' curves come last, in their order.
    others = [band for each in comparisons for band in each.bands or (None,) * len(each.resolved)]
    panels = view.panels(label, curves, main, others, main.basis.spin.channels)
    if isinstance(view, SlabView):
        panels.insert(1, view.density_panel(main))
    return Chart(main.rest_name, "", panels, footnote=_footnote(main))


def main_chart(main: Result, comparisons: Sequence[Comparison], cut: Cut | None = None) -> Chart:
    """What the result is for: its potential if it has found one, and else its density."""
    view = view_of(main, cut)
    if isinstance(main, Inversion):
        chart = _v_xc_chart(
            main, view, comparisons, (), "hartree-fock" * (main.determinant_energy is not None)
        )
    elif isinstance(main, GroundState) and main.v_x is not None:
        curves = _named("OEP", main.exchange_potentials)
        chart = Chart("v_x", "", view.panels("exchange potential v_x (hartree)", curves, main))
    else:
        chart = _density_chart(main, view)
    return replace(chart, banner="NOT CONVERGED" * (not main.converged))


def field_charts(
    main: Result, view: Any, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> Iterator[Chart]:
    """`siblings` differ from the run in ε alone, and `kind` is that of its reference."""
    if isinstance(view, SlabView) and isinstance(main, Inversion) and main.work_function is not None:
        across = [
            view.work_function_panel(main, _named("v_s", main.by_spin("v_s"))),
            view.density_panel(main),
        ]
        yield Chart("surface", "", across, footnote=_footnote(main))
    yield _density_chart(main, view)
    parts = {"v_ext": main.v_ext, "v_H": main.v_h}
    if not isinstance(main, Inversion):
        yield Chart("potentials", "", view.panels("potential (hartree)", parts))
        if isinstance(main, GroundState) and main.v_x is not None:
            yield main_chart(main, ())
        return
    parts = _named(f"v_s, ε = {power_of_ten(main.epsilon)}", main.by_spin("v_s")) | parts
    yield Chart("potentials", "", view.panels("potential (hartree)", parts, main), footnote=_footnote(main))
    yield _v_xc_chart(main, view, comparisons, siblings, kind)
    if comparisons:
        apart = {
            name: field
            for each in comparisons
            for name, field in _named(f"less {_title(each)}", each.resolved_difference).items()
        }
        bands = [band for each in comparisons for band in each.difference_bands or (None,) * len(each.v_xc)]
        panels = view.panels(
            "v_xc less a functional's (hartree)", apart, main, bands, main.basis.spin.channels
        )
        panels = [replace(each, is_difference=True) if isinstance(each, Map) else each for each in panels]
        yield Chart("comparison", "", panels, footnote=_footnote(main))
    if main.scan is not None and len(main.scan.epsilon):
        yield Chart("epsilon_choice", main.scan.reason, scan_panels(main.scan, main.epsilon))
