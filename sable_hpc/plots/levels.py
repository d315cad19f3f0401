"""The figures of levels: bands with their edges, and the density of states."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from sable_hpc.analysis.bands import Bands
from sable_hpc.analysis.density_of_states import DensityOfStates
from sable_hpc.analysis.levels import is_metal
from sable_hpc.model import units
from sable_hpc.model.rounding import with_error
from sable_hpc.observables.levels import Solved
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.plots.spins import splitting_panels
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import Result

_DEEPEST = 0.7  # hartree under the highest occupied level, from which a solid's bands are semicore ones
_HIGHEST = 0.3  # hartree above the lowest empty level, to which they are drawn
_AT_THE_EDGE = 1e-3  # hartree
_BLACK_CIRCLES = 48  # a style
_SPINS = " ↑", " ↓"
_SHADES = " Shades are 90% confidence bands, where those are wider than a line."


def energy_unit(result: Result) -> tuple[float, str]:
    return (units.ELECTRONVOLT, "eV") if result.basis.system.atoms else (1.0, "hartree")


def _is_metal(result: Result) -> bool:
    """A model that fills whole bands is drawn from their top, even if they overlap the next."""
    system = result.basis.system
    return is_metal(cast(Solved, result)) and (bool(system.atoms) or system.electrons % 2 == 1)


def _energy_label(metal: bool, unit: str) -> str:
    return f"E − {'E_F' if metal else 'E_VBM'} ({unit})"


def _along(bands: Bands) -> np.ndarray:
    return bands.k[:, 0] if bands.k.shape[1] == 1 else bands.distance


def _corner_ticks(bands: Bands) -> list[tuple[float, str]]:
    """The two ends of a jump in the path share a tick, and names that would collide take a second line."""
    x = _along(bands)
    if not bands.labels:
        return [(x[i], "\n".join(f"{part + 0:.2g}" for part in bands.k[i])) for i in bands.corners]
    names: dict[float, list[str]] = {}
    for corner, label in zip(bands.corners, bands.labels, strict=True):
        names.setdefault(x[corner], []).append(
            re.sub(r"_(\d)", lambda match: "₀₁₂₃₄₅₆₇₈₉"[int(match[1])], label)
        )
    ticks, ends, letter = [], [-np.inf, -np.inf], np.ptp(x) / 72
    for at, each in names.items():
        text = "|".join(each)
        line = int(at - letter * len(text) < ends[0] > ends[1])
        ends[line] = at + letter * (len(text) + 0.5)
        ticks.append((at, "\n" * line + text))
    return ticks


def band_panel(
    structures: Mapping[str, Bands], first_band: int = 0, in_ev: bool = False, metal: bool = False
) -> Panel:
    unit, curves = units.ELECTRONVOLT if in_ev else 1.0, []
    for label, each in structures.items():
        spins = [("", each.energies, each.errors)]
        if each.energies_down is not None:
            spins = [
                (_SPINS[0], each.energies, each.errors),
                (_SPINS[1], each.energies_down, each.errors_down),
            ]
        for spin, energies, errors in spins:
            curves.append(
                Curve(
                    label + spin + " (NOT CONVERGED)" * (not each.converged),
                    _along(each),
                    (energies[:, first_band:] - each.valence_top) / unit,
                    error=None if errors is None else errors[:, first_band:] / unit,
                    corners=each.corners.tolist(),
                )
            )
    any_one = next(iter(structures.values()))
    return Panel(
        "" if any_one.labels else "k (reciprocal vectors)",
        _energy_label(metal, "eV" if in_ev else "hartree"),
        curves,
        ticks=_corner_ticks(any_one),
    )


def _edge_curves(result: Result, bands: Bands) -> list[Curve]:
    """The Fermi level; or both edges as lines, and as points where the path meets them."""
    x, unit = _along(bands), energy_unit(result)[0]
    if _is_metal(result):
        return [Curve("Fermi level", x[[0, -1]], np.zeros(2), style=-1)]
    spins = zip((bands.energies, bands.energies_down), result.basis.system.bands_filled, strict=False)
    counted = [(each - bands.valence_top, round(count)) for each, count in spins if each is not None]
    full = np.max([each[:, count - 1] for each, count in counted if count], axis=0)
    empty = np.min([each[:, min(count, each.shape[1] - 1)] for each, count in counted], axis=0)
    edges = getattr(result, "band_edges", None)
    bottom = empty.min() if edges is None else edges.conduction_level - bands.valence_top
    curves = [Curve("band edges", x[[0, -1]], np.array([[0.0, bottom]] * 2) / unit, style=-1)]
    met = [(full.argmax(), full.max(), 0.0), (empty.argmin(), empty.min(), bottom)]
    if points := [(x[place], level / unit) for place, level, edge in met if abs(level - edge) < _AT_THE_EDGE]:
        places, levels = np.transpose(points)
        curves.append(Curve("_edges", places, levels, style=_BLACK_CIRCLES, marked=True, joined=False))
    return curves


def _first_drawn(result: Result) -> int:
    if not result.basis.system.atoms:
        return max(0, result.basis.occupied - 5)
    return int((result.bands.max(axis=0) < result.homo - _DEEPEST).sum())


def _gap_sentence(result: Result) -> str:
    if not isinstance(result, Inversion):
        return ""
    unit, name = energy_unit(result)
    if _is_metal(result):
        if result.occupied_width is None:
            return ""
        width = with_error(result.occupied_width, result.occupied_width_error, unit)
        return f" The occupied width is {width} {name}, with the Fermi level of the density's own mesh."
    if (edges := result.band_edges) is None or result.fundamental_gap is None:
        return f" Kohn-Sham {result.gap_in_words()}."
    gap = with_error(result.fundamental_gap, result.fundamental_gap_error, unit)
    jumps = ", whose error includes the jumps of a band as plane waves cross the cut-off"
    kind = "direct" if edges.is_direct else "indirect"
    return f" The {kind} Kohn-Sham gap is {gap} {name}{jumps * bool(result.basis.system.atoms)}."


def bands_chart(result: Result, structures: Mapping[str, Bands]) -> Chart:
    """The last of the `structures` is the result's own."""
    own, metal, has_atoms = (
        list(structures.values())[-1],
        _is_metal(result),
        bool(result.basis.system.atoms),
    )
    panel = band_panel(structures, _first_drawn(result), has_atoms, metal)
    edges, limits = _edge_curves(result, own), None
    if has_atoms:
        levels = np.concatenate([each.y.ravel() for each in panel.curves])
        lowest_empty = max(
            0.0 if metal else each.y[each.y > _AT_THE_EDGE].min(initial=levels.max()) for each in panel.curves
        )
        high = min(levels.max(), max(lowest_empty, edges[0].y.max()) + _HIGHEST / units.ELECTRONVOLT)
        limits = levels.min() - 0.04 * (high - levels.min()), high
    zero = "the Fermi level" if metal else "the top of the valence bands"
    caption = f"{' and '.join(structures)} bands, from {zero}.{_gap_sentence(result)}"
    caption += " Circles mark the band edges." * (len(edges) > 1) + _SHADES * (own.errors is not None)
    splittings = splitting_panels(result, own, panel)
    caption += " Panel (b) has the spin splitting of the pairs of bands at the gap." * bool(splittings)
    return Chart(
        "bands", caption, [replace(panel, curves=[*panel.curves, *edges], y_range=limits), *splittings]
    )


def states_chart(result: Result, states: DensityOfStates) -> Chart:
    (unit, name), metal = energy_unit(result), _is_metal(result)
    x, errors = states.energies / unit, states.mesh_errors if states.errors is None else states.errors
    names = [f"spin{each}" for each in _SPINS] if len(states.values) == 2 else ["density of states"]
    curves = [
        Curve(label, x, sign * values * unit, error=error * unit)
        for label, values, error, sign in zip(names, states.values, errors, (1, -1), strict=False)
    ]
    low = (result.bands[:, _first_drawn(result)].min() - states.valence_top - 0.03) / unit
    span = max(low, x[0]), min(x[-1], (result.gap + _HIGHEST) / unit if result.basis.system.atoms else np.inf)
    top = 1.1 * unit * states.values[:, x >= min(span)].max()
    limits = -top * (len(curves) - 1), top
    curves.append(Curve("Fermi level" if metal else "valence band's top", np.zeros(2), np.array(limits), -1))
    method = (
        "linear tetrahedra"
        if states.broadening is None
        else f"Gaussians of {states.broadening / unit:.3g} {name}"
    )
    caption = (
        f"The Kohn-Sham density of states, by {method} on {'×'.join(map(str, states.mesh))} k-points. "
        f"The shade is the error from that mesh{' and from the potential' * (states.errors is not None)}."
    )
    caption += " Spin down is drawn downwards." * (len(states.values) == 2)
    panel = Panel(
        _energy_label(metal, name), f"states per {name} and cell", curves, x_range=span, y_range=limits
    )
    return Chart("dos", caption, [panel], banner="NOT CONVERGED" * (not states.converged))
