"""An inversion's error band in a figure: around its curves, and as blank places in a map."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.plots.chart import Panel
from sable_hpc.solvers.results import Result

Sampler = Callable[[Field], np.ndarray]  # gives a field's values where a panel shows them
_TOO_WIDE = 0.5  # of the range of a map's colours


def with_band(
    panel: Panel, fit: Result | None, values_of: Sampler, last: Sequence[ErrorBand | None] = ()
) -> Panel:
    """Around the first curve, or the first two for two spins. A result without a band gets a grey mask.

    The `last` curves may have bands of their own.
    """
    bands = () if fit is None else fit.error_bands
    if not bands and isinstance(fit, Inversion):
        thin = values_of(fit.density) < fit.density_floor
        return replace(panel, shaded=(panel.curves[0].x, thin, "density too small"))
    every = [*bands, *[None] * (len(panel.curves) - len(bands) - len(last)), *last]
    curves = [
        curve if band is None else replace(curve, error=np.exp(values_of(band.logarithm)))
        for curve, band in zip(panel.curves, every, strict=False)
    ]
    return replace(panel, curves=curves)


def undetermined(fit: Result | None, values_of: Sampler) -> np.ndarray | None:
    """Where a map's colour would mean nothing."""
    if not isinstance(fit, Inversion):
        return None
    if fit.v_xc_band is None:
        return values_of(fit.density) < fit.density_floor
    return np.exp(values_of(fit.v_xc_band.logarithm)) > _TOO_WIDE * np.ptp(values_of(fit.v_xc))
