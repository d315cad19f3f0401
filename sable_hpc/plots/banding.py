"""An inversion's confidence band in a figure: around its curves, and as blank places in a map."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.plots.chart import Panel
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import Result

Sampler = Callable[[Field], np.ndarray]  # gives a field's values where a panel shows them
_TOO_WIDE = 0.5  # of the range of a map's colours


def with_band(
    panel: Panel,
    fit: Result | None,
    values_of: Sampler,
    last: Sequence[ErrorBand | None] = (),
    widths_of: Callable[[ErrorBand], np.ndarray] | None = None,
) -> Panel:
    """Around the first curve, or the first two for two spins, with a shade where the data are silent.

    The `last` curves may have bands of their own, which take the place of the result's.
    """
    if isinstance(fit, Inversion):
        thin = values_of(fit.reference) < fit.density_floor
        meaning = "density too small" if fit.guide is None else f"set by the guide ({fit.guide})"
        panel = replace(panel, shaded=[*panel.shaded, (panel.curves[0].x, thin, meaning)])
        if fit.sphere_radii is not None:
            inside = panel.curves[0].x, fit.is_in_spheres(values_of), "inside the spheres: undetermined"
            panel = replace(panel, shaded=[*panel.shaded, inside])
    widths_of = widths_of or (lambda band: np.exp(values_of(band.logarithm)))
    bands = () if fit is None else fit.error_bands
    first = [*bands, *[None] * len(panel.curves)][: len(panel.curves) - len(last)]
    every = [*first, *last]
    curves = [
        curve if band is None else replace(curve, error=widths_of(band))
        for curve, band in zip(panel.curves, every, strict=False)
    ]
    return replace(panel, curves=curves)


def undetermined(fit: Result | None, values_of: Sampler) -> np.ndarray | None:
    """Where a map's colour would mean nothing."""
    if not isinstance(fit, Inversion):
        return None
    thin = values_of(fit.reference) < fit.density_floor
    if fit.v_xc_band is None:
        return thin
    too_wide = np.exp(values_of(fit.v_xc_band.logarithm)) > _TOO_WIDE * np.ptp(values_of(fit.v_rest))
    return too_wide | (thin & bool(fit.guide)) | fit.is_in_spheres(values_of)
