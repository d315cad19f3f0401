"""The figures of one result's density and potentials."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from sable_hpc.analysis.comparison import Comparison
from sable_hpc.analysis.cuts import Cut
from sable_hpc.basis.error_band import as_band
from sable_hpc.basis.field import Field
from sable_hpc.model.rounding import with_error
from sable_hpc.plots.chart import Chart, Map, Panel, power_of_ten
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.plots.cuts import CutView, SlabView
from sable_hpc.plots.panels import View, density_unit, named, named_by_spin, scan_panels
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.vacuum import vacua
from sable_hpc.solvers.results import GroundState, Result

_OF_DIFFERENCES = 20, 11, 12  # styles that differ from those of the spins, so that one legend serves


def view_of(result: Result, cut: Cut | None = None) -> Any:
    if cut is not None:
        return CutView(cut)
    if len(spaces := vacua(result)) == 1:
        return SlabView(result, spaces[0])
    return CrystalView(result.basis.system) if result.basis.system.atoms else View(result.density)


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


def _where(panels: Sequence[Panel | Map]) -> str:
    """What a caption says of the map."""
    if not (maps := [each for each in panels if isinstance(each, Map)]):
        return ""
    plane = "the bonds, with dots at its atoms" if maps[0].atoms else "the first two lattice vectors"
    is_masked = any(each.hidden is not None and each.hidden.any() for each in maps)
    masked = " It is grey where the density does not determine the potential."
    return f" The map is in a plane of {plane}." + masked * is_masked


def _footnote(run: Inversion) -> str:
    """How the result was found, and what its confidence band cannot show."""
    basis = run.basis
    method = f"The inversion has ε = {power_of_ten(run.epsilon)}"
    method += "." if run.guide is None else f", and {run.guide.upper()} as its guide."
    if run.v_xc_band is None:
        return f"{method} Its errors are not known."
    parts = ["the density's own error"]
    if basis.system.atoms:
        parts.append("Fourier components above the orbitals' cut-off")
    return (
        f"{method} A shade about a curve is its 90% confidence band, which may run off the panel. "
        f"That leaves out {', and '.join(parts)}."
    )


def _quantity(main: Inversion, kind: str) -> tuple[str, str]:
    """The symbol of what is left of v_s, and that in words."""
    if main.foreign_term is not None:
        return "v_s − v_ext − v_H", f"This is not v_xc, because {main.foreign_term.rstrip('.')}"
    if kind in ("hartree-fock", "oep"):
        return "v_x", "The exchange potential"
    return "v_xc", "The exchange-correlation potential"


def _potential_curves(
    main: Inversion, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> dict[str, Field]:
    """v_xc, and beside it its parts, the functionals', or itself at larger ε."""
    symbol = name = _quantity(main, kind)[0]
    others = named_by_spin("v_x", main.by_spin("v_x")) | named_by_spin("v_c", main.by_spin("v_c"))
    if kind == "oep":
        name, others = "v_x, OEP", named_by_spin("v_x, inverted Hartree-Fock", main.by_spin("v_x"))
    for each in comparisons:
        label = f"{symbol}, {_title(each)}"
        others |= named_by_spin(label + "′" * (label in others), _centred(main, each.resolved))
    larger = sorted(
        (run for run in siblings if run.converged and run is not main), key=lambda run: run.epsilon
    )
    if larger and not others and main.v_spin is None:
        runs = [main, *larger[:: -(len(larger) // 4 + 1)]]
        return {f"{symbol}, ε = {power_of_ten(run.epsilon)}": run.v_rest for run in runs}
    return named_by_spin(name, main.by_spin("v_rest")) | others


def _with_spin_difference(
    view: Any,
    label: str,
    fields: dict[str, Field],
    fit: Result | None,
    others: Sequence[Any],
    difference: dict[str, Field],
    band: Any = None,
) -> list[Panel | Map]:
    """The curves of both spins nearly coincide, so their `difference` gets a panel, and the map."""
    if not difference:
        return view.panels(label, fields, fit, others)
    bands = [band, *[None] * (len(difference) - 1)]
    apart = view.panels(named(next(iter(difference)), label), difference, fit, bands)
    curves = [replace(each, style=style) for each, style in zip(apart[0].curves, cycle(_OF_DIFFERENCES))]
    maps = [replace(each, is_difference=True) for each in apart if isinstance(each, Map)]
    return [view.panels(label, fields, fit, others, 0)[0], replace(apart[0], curves=curves), *maps]


def _density_chart(main: Result, view: Any) -> Chart:
    caption = "The density."
    if isinstance(main, Inversion):
        shown = named_by_spin("ρᵋ", main.by_spin("density")) | named_by_spin(
            "ρ_ref", main.by_spin("reference")
        )
        caption = f"The reference density ρ_ref, and the inversion's own at ε = {power_of_ten(main.epsilon)}."
    else:
        shown = named_by_spin("ρ", (main.density,) if main.magnetisation is None else main.spin_densities)
    difference = {} if main.magnetisation is None else {"ρ↑ − ρ↓": main.magnetisation}
    panels = _with_spin_difference(
        view, f"density ({density_unit(main.density)})", shown, None, (), difference
    )
    return Chart("density", caption + _where(panels), panels)


def _v_xc_chart(
    main: Inversion, view: Any, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> Chart:
    (symbol, caption), curves = _quantity(main, kind), _potential_curves(main, comparisons, siblings, kind)
    # The functionals' and other results' curves come last, in their order.
    others = [band for each in comparisons for band in each.bands or (None,) * len(each.resolved)]
    difference, band = {}, None
    if main.v_spin is not None:
        name = "v↑ − v↓" if main.foreign_term else f"{symbol}↑ − {symbol}↓"
        difference = {name: 2 * main.v_spin}
        for each in comparisons:
            up, down = _centred(main, each.resolved)
            difference[f"{name}, {_title(each)}"] = up - down
        widths = [each.sample()[1] for each in main.spin_bands]
        band = as_band(np.sum(widths, axis=0), main.basis.fields) if widths else None
    panels = _with_spin_difference(view, f"{symbol} (hartree)", curves, main, others, difference, band)
    caption += " of each spin, and their difference" * bool(difference and not main.foreign_term) + "."
    caption += " Its mean over the cell is zero." * (abs(main.v_rest.mean) < 1e-9)
    caption += " No density fixes the constant in that difference." * bool(
        difference and not main.spins_are_tied
    )
    caption += _of_comparisons(comparisons) + _where(panels)
    return Chart(main.rest_name, caption, panels, footnote=_footnote(main))


def _of_comparisons(comparisons: Sequence[Comparison]) -> str:
    inverted = " and ".join(_title(each) for each in comparisons if each.is_inverted)
    local = " and ".join(_title(each) for each in comparisons if not each.of_result)
    filtered = f" For {local} it is taken at the same density, and filtered to the inversion's resolution."
    return filtered * bool(local) + f" For {inverted} it is inverted from its own density." * bool(inverted)


def main_chart(main: Result, comparisons: Sequence[Comparison], cut: Cut | None = None) -> Chart:
    """What the result is for: its potential if it has found one, and else its density."""
    view = view_of(main, cut)
    if isinstance(main, Inversion):
        chart = _v_xc_chart(
            main, view, comparisons, (), "hartree-fock" * (main.determinant_energy is not None)
        )
    elif isinstance(main, GroundState) and main.rpa is not None:
        curves = named_by_spin("v_xc", main.exchange_potentials)
        for name, part in main.optimised_parts.items():
            curves |= named_by_spin(name, part)
        panels = view.panels("v_xc (hartree)", curves)
        chart = Chart("v_xc", "RPA's optimised potential, and its two parts." + _where(panels), panels)
    elif isinstance(main, GroundState) and main.v_x is not None:
        panels = view.panels("v_x (hartree)", named_by_spin("v_x, OEP", main.exchange_potentials), main)
        caption = "The optimised effective potential of exchange, with its 90% confidence band."
        chart = Chart("v_x", caption + _where(panels), panels)
    else:
        chart = _density_chart(main, view)
    return replace(chart, banner="NOT CONVERGED" * (not main.converged))


def _surface_chart(main: Inversion, view: SlabView) -> Chart:
    panels = [
        view.work_function_panel(main, named_by_spin("v_s", main.by_spin("v_s"))),
        view.density_panel(main),
    ]
    works = " and ".join(with_error(each, main.work_function_error) for each in main.work_functions)
    caption = (
        "Planar averages of (a) the potential, from the highest occupied level, and (b) the density. Below "
        f"its floor the density does not determine the potential. The work function is {works} eV."
    )
    return Chart("surface", caption, panels, footnote=_footnote(main))


def _comparison_chart(main: Inversion, view: Any, comparisons: Sequence[Comparison], symbol: str) -> Chart:
    apart = {
        name: field
        for each in comparisons
        for name, field in named_by_spin(f"{symbol} − {_title(each)}", each.resolved_difference).items()
    }
    bands = [band for each in comparisons for band in each.difference_bands or (None,) * len(each.v_xc)]
    panels = view.panels(f"difference of {symbol} (hartree)", apart, main, bands)
    panels = [replace(each, is_difference=True) if isinstance(each, Map) else each for each in panels]
    caption = f"The inversion's {symbol} less another.{_of_comparisons(comparisons)}{_where(panels)}"
    return Chart("comparison", caption, panels, footnote=_footnote(main))


def field_charts(
    main: Result, view: Any, comparisons: Sequence[Comparison], siblings: Sequence[Inversion], kind: str
) -> Iterator[Chart]:
    """`siblings` differ from the run in ε alone, and `kind` is that of its reference."""
    if isinstance(view, SlabView) and isinstance(main, Inversion) and main.work_function is not None:
        yield _surface_chart(main, view)
    yield _density_chart(main, view)
    parts = {"v_ext": main.v_ext, "v_H": main.v_h}
    if not isinstance(main, Inversion):
        panels = view.panels("potential (hartree)", parts)
        yield Chart("potentials", "The external and the Hartree potential." + _where(panels), panels)
        if isinstance(main, GroundState) and main.v_x is not None:
            yield main_chart(main, ())
        return
    panels = view.panels("potential (hartree)", named_by_spin("v_s", main.by_spin("v_s")) | parts, main)
    caption = "The local Kohn-Sham potential, with its external and Hartree parts." + _where(panels)
    yield Chart("potentials", caption, panels, footnote=_footnote(main))
    yield _v_xc_chart(main, view, comparisons, siblings, kind)
    if comparisons:
        yield _comparison_chart(main, view, comparisons, _quantity(main, kind)[0])
    if main.scan is not None and len(main.scan.epsilon):
        caption = "The choice of ε, by (a) the change of the potential and (b) the L-curve."
        yield Chart("epsilon_choice", caption, scan_panels(main.scan, main.epsilon))
