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
    panels: list[Panel | Map] = [view.arrows("magnetisation", "bohr⁻³", result.magnetisation_vector)]
    if isinstance(result, Inversion) and result.b_xc is not None and result.torque is not None:
        panels.append(view.arrows("b_xc", "hartree", result.b_xc, result))
        panels.append(view.arrows("torque", "hartree bohr⁻³", result.torque, band=result.torque_band))
        panels.append(view.components("b_xc (hartree)", result.b_xc, result.b_xc_band))
    footnote = (
        "Arrows lie in the plane, with lengths as the square root, and colours point out of it. A torque "
        "within its band is left grey. The curves are Cartesian components."
    )
    yield Chart("spins", "", panels, footnote=footnote)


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
    curves = [Curve(name, bands.distance, 1e3 * each) for name, each in splittings.items()]
    return [replace(beside, y_label="spin splitting (meV)", curves=curves, title="", shaded=())]
