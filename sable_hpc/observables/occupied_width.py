"""A metal's Fermi level less the bottom of its valence bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sable_hpc.model.premises import Withheld
from sable_hpc.observables.band_edges import dispersive_axes
from sable_hpc.observables.context import Context
from sable_hpc.observables.extrema import Goal, Search
from sable_hpc.observables.levels import Level
from sable_hpc.records.proximal import Proximal, fermi_surface_weights
from sable_hpc.solvers.progress import Callback

_NO_FERMI_SURFACE = 1e-3  # of its weight
_SEMICORE = 0.3  # hartree: bands below a gap this wide are no part of the valence bands


def _band_bottom(result: Proximal, axes: Sequence[int], callback: Callback | None = None) -> Level:
    """The lowest level of the valence bands, over the whole zone. Collective."""
    bands = result.bands[:, : result.basis.occupied]
    gaps_below = bands[:, 1:].min(axis=0) - bands[:, :-1].max(axis=0)
    first = int(max(np.flatnonzero(gaps_below > _SEMICORE) + 1, default=0))
    spins = [spin for spin, count in enumerate(result.basis.system.bands_filled) if count > first]
    search = Search(result, axes, [Goal(tuple((spin, first) for spin in spins), 1)])
    return search.level(search.run(callback)[0])


def occupied_width(context: Context) -> dict[str, Any]:
    result, reference, axes = context.result, context.reference, dispersive_axes(context.result)
    if "gap" in result.withheld or not axes or (context.gap is not None and context.gap.value > 0):
        return {}
    context.require_its_vacuum()
    is_open = len(result.v_s_components) == 2 and not (reference.state or reference.true_levels)
    if is_open and fermi_surface_weights(result).min() < _NO_FERMI_SURFACE:
        raise Withheld(
            "one spin has no Fermi surface, so the density does not fix its levels beside the other's"
        )
    width, error = context.apart(context.highest_levels()[0], _band_bottom(result, axes, context.callback))
    return {"occupied_width": width, "occupied_width_error": error}
