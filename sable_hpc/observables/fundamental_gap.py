"""The lowest empty level less the highest occupied one, over the whole zone."""

from typing import Any

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model.premises import Withheld
from sable_hpc.observables.band_edges import FundamentalGap, dispersive_axes, filled_bands
from sable_hpc.observables.context import Context


def fundamental_gap(context: Context) -> dict[str, Any]:
    result = context.result
    context.require_its_vacuum()
    if (counts := filled_bands(result.basis)) is None:
        raise Withheld("the electrons fill no whole number of bands")
    try:  # off the mesh a large cell's orbitals are complex
        result.basis.comm.together(
            result.basis.at(np.full((1, result.basis.system.dimension), 0.1)).check_memory
        )
    except InputError as lack:
        raise Withheld(f"the levels between the points of the mesh need more memory: {lack}") from None
    gap = FundamentalGap(result, counts, dispersive_axes(result), result.spins_are_tied, context.callback)
    if not gap.converged:
        raise Withheld("the levels between the points of the mesh did not converge")
    context.gap = gap
    # The mesh's error knows of other levels that may take over an edge, and of the calculation's own.
    error = max(context.apart(*gap.levels())[1], result.gap_error or 0.0)
    inverted = gap.inverted_levels()
    edges = gap.edges(*(() if inverted is None else context.apart(*inverted)))
    return {"fundamental_gap": gap.value, "fundamental_gap_error": error, "band_edges": edges}
