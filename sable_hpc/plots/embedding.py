"""The figure of an embedding: the potential with its confidence band, and the misfit of the density."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from sable_hpc.analysis.cuts import Average, Cut, Line
from sable_hpc.embedding.cluster import nearest_images
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.plots.chart import Chart, Map
from sable_hpc.plots.crystal import CrystalView
from sable_hpc.plots.cuts import CutView
from sable_hpc.plots.panels import density_unit, named_by_spin
from sable_hpc.records.embedding import Embedding

_POTENTIAL = "v_emb (hartree)"
_NEIGHBOUR = 1.25  # times the shortest distance from the cluster


def embedding_chart(result: Embedding, cut: Cut | None) -> Chart:
    system = result.basis.system
    unit = density_unit(result.reference)
    if cut is None and not system.atoms:
        cut = Line(cast(Any, result), [0] * system.dimension + [1] * system.dimension)
    view = CutView(cut) if cut is not None else _around_cluster(result)
    potentials = named_by_spin("v_emb", result.v_emb_by_spin)
    panels = view.panels(_POTENTIAL, potentials, None, result.error_bands)
    misfit = view.panels(f"misfit ({unit})", named_by_spin("misfit", result.misfit_components.densities()))
    panels += [replace(each, is_difference=True) if isinstance(each, Map) else each for each in misfit]
    densities = {f"fragment {place}": each.density for place, each in enumerate(result.fragments, 1)}
    panels += view.panels(f"density ({unit})", {"whole": result.reference} | densities, mapped=0)
    if cut is None and len(vacua := empty_spaces(system)) == 1:
        across = Average(
            cast(Any, result), "abc"[vacua[0].axis], start=vacua[0].middle - round(vacua[0].middle)
        )
        panels += CutView(across).panels(_POTENTIAL, potentials, None, result.error_bands)
    caption = f"The embedding potential, which leaves {result.misplaced:.2%} of the electrons misplaced."
    footnote = "The misfit is the sum of the fragments' densities less the whole's."
    footnote += " A shade is the 90% confidence band, which may run off the panel."
    footnote += " A star marks the atoms of fragment 1." * (cut is None)
    return Chart("embedding", caption, panels, "" if result.converged else "NOT CONVERGED", footnote)


def _around_cluster(result: Embedding) -> CrystalView:
    """Of the first fragment, whose atoms are starred, and its neighbours: so the path crosses a cut bond."""
    system, own = result.basis.system, list(result.fragments[0].atoms)
    positions = system.positions @ system.lattice
    distances = np.linalg.norm(nearest_images(system, positions - positions[own, None]), axis=2).min(axis=0)
    distances[own] = np.inf
    near = system.part([*own, *np.flatnonzero(distances < _NEIGHBOUR * distances.min())], 1, None)
    near.atoms = tuple(replace(e, element=e.element + "*" * (i < len(own))) for i, e in enumerate(near.atoms))
    near.pseudopotentials = {
        e.element: system.pseudopotentials[e.element.removesuffix("*")] for e in near.atoms
    }
    return CrystalView(near)
