"""The figures of spinors: the magnetisation, the field b_xc, its torque, and the bands' splittings."""

from collections.abc import Iterator
from dataclasses import replace

from sable_hpc.analysis.bands import Bands
from sable_hpc.model import units
from sable_hpc.plots.chart import Chart, Curve, Map, Panel
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import Result


def spin_charts(result: Result) -> Iterator[Chart]:
    if result.magnetisation_vector is None:
        return
    view = CrystalView(result.basis.system)
    arrows = "Arrows lie in the plane, with lengths that go as the square root. Colours point out of it."
    panels: list[Panel | Map] = [view.arrows("m", "bohr⁻³", result.magnetisation_vector)]
    if not isinstance(result, Inversion) or result.b_xc is None or result.torque is None:
        yield Chart("spins", f"The magnetisation m. {arrows}", panels)
        return
    panels.append(view.arrows("b_xc", "hartree", result.b_xc, result))
    panels.append(view.arrows("torque", "hartree bohr⁻³", result.torque, band=result.torque_band))
    panels.append(view.components("b_xc (hartree)", result.b_xc, result.b_xc_band))
    caption = (
        "(a) The magnetisation m, (b) the field b_xc, and (c) its torque, which is grey where it lies within "
        f"its error. {arrows} (d) The Cartesian components of b_xc, with their 90% confidence band."
    )
    yield Chart("spins", caption, panels)


def splitting_panels(result: Result, bands: Bands, beside: Panel) -> list[Panel]:
    """Of the pairs of bands at the gap, which spin-orbit coupling splits where there is no inversion."""
    top = result.basis.occupied
    if not result.basis.system.spin_orbit or not result.gap or bands.energies.shape[1] < top + 2:
        return []
    firsts = {"highest full pair": top - 2, "lowest empty pair": top}
    splittings = {
        name: (bands.energies[:, n + 1] - bands.energies[:, n]) / units.ELECTRONVOLT
        for name, n in firsts.items()
    }
    curves = [
        Curve(name, bands.distance, 1e3 * each, style, corners=bands.corners.tolist())
        for style, (name, each) in enumerate(splittings.items(), 2)
    ]
    return [replace(beside, y_label="spin splitting (meV)", curves=curves, title="", shaded=())]
