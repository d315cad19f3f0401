"""The band edges over the whole zone: where they lie, and whether the bands are inverted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.observables.extrema import TOLERANCE, Extremum, Goal, Search
from sable_hpc.observables.levels import Level, Solved
from sable_hpc.observables.special_points import named_point
from sable_hpc.records.observed import BandEdges
from sable_hpc.records.vacuum import vacua
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState

_WHOLE = 1e-3  # of a band, by which a smearing may move electrons across a gap to the other spin
_NEARLY_SEMIMETAL = 0.02  # hartree of overlap, past which a partly filled multiplet is just a metal's
_LINEAR = 0.2  # of a multiplet's coupling to another level, below which its own splitting is a detail


def filled_bands(basis: PlaneWaveBasis) -> list[int] | None:
    """Of each spin; None if the electrons fill no whole number."""
    system = basis.system
    together = 2 if system.has_spinors and not system.non_collinear else 1  # as Kramers's pairs are
    counts = [together * round(each / together) for each in system.bands_filled]
    return counts if np.allclose(counts, system.bands_filled, rtol=0, atol=_WHOLE) else None


def dispersive_axes(result: Solved) -> list[int]:
    """The lattice vectors along which the system is periodic, and not only its cell."""
    basis = result.basis
    across = [each.axis for each in vacua(result) if basis.n_bvk[each.axis] == 1]
    return [axis for axis, periodic in enumerate(basis.system.periodic) if periodic and axis not in across]


class FundamentalGap:
    """Of a result whose spins fill `counts` bands. Collective.

    Unless the spins are `tied` by a known constant between their potentials, it is the lesser of their own.
    """

    def __init__(
        self,
        result: Solved,
        counts: Sequence[int],
        axes: Sequence[int],
        tied: bool = True,
        callback: Callback | None = None,
    ) -> None:
        self.result = result
        spins = range(len(counts))
        goals = []
        for group in [list(spins)] if tied else [[spin] for spin in spins if counts[spin]]:
            goals.append(Goal(tuple((spin, counts[spin] - 1) for spin in group if counts[spin]), -1))
            goals.append(Goal(tuple((spin, counts[spin]) for spin in group), 1))
        self._search = Search(result, axes, goals)
        found = self._search.run(callback)
        pairs = list(zip(found[::2], found[1::2], strict=True))
        self.valence, self.conduction = min(pairs, key=lambda pair: pair[1].level - pair[0].level)
        self._tops = found[::2]
        self.converged = self._search.converged

    @property
    def value(self) -> float:
        apart = self.conduction.level - self.valence.level
        return 0.0 if abs(apart) < TOLERANCE and self._direct_point is not None else apart

    def levels(self) -> tuple[Level, Level]:
        """The lowest empty one, and the highest occupied one."""
        return self._search.level(self.conduction), self._search.level(self.valence)

    def tops(self) -> list[Level]:
        """The highest occupied level; or each spin's, unless they are tied."""
        return list(map(self._search.level, self._tops))

    @property
    def _direct_point(self) -> Extremum | None:
        """The edge at whose k-point the other one lies too."""
        top, bottom = self.valence, self.conduction
        direct = self._search.values(bottom.spin, bottom.band) - self._search.values(top.spin, top.band)
        nearer = min((top, bottom), key=lambda edge: direct[edge.point])
        return nearer if direct[nearer.point] <= bottom.level - top.level + 2 * TOLERANCE else None

    def inverted_levels(self) -> tuple[Level, Level] | None:
        """If the bands are inverted: the multiplet that is partly filled, and the level that fell below it.

        Such a multiplet has no slopes of its own, as graphene's has. It is bent by the fallen level instead.
        """
        edge, search = self.valence, self._search
        if not -_NEARLY_SEMIMETAL < self.value <= 0 or not search.zone.rank:
            return None
        depths = edge.level - search.levels[edge.point, edge.spin]
        multiplet, below = np.abs(depths) < TOLERANCE, np.flatnonzero(depths >= TOLERANCE)
        if not below.size or not multiplet[edge.band + 1 - search.window.start]:
            return None
        speeds = np.linalg.norm(search.velocities[edge.point][edge.spin], axis=0)[multiplet].max(axis=0)
        fallen = int(below[(speeds[below] ** 2 / depths[below]).argmax()])
        if speeds[multiplet].max() > _LINEAR * speeds[fallen]:
            return None
        return search.level(edge), search.level(edge, search.window.start + fallen)

    def edges(self, inversion: float | None = None, inversion_error: float | None = None) -> BandEdges:
        basis, both = self.result.basis, self._direct_point
        found: dict[str, Any] = {}
        for name, edge in (("valence", self.valence), ("conduction", self.conduction)):
            k, label = named_point(basis, (both or edge).k)
            found |= {name: k, f"{name}_label": label, f"{name}_level": edge.level}
            found[f"{name}_spin"] = ("up", "down")[edge.spin] if basis.k.spins == 2 else None
        return BandEdges(
            **found, is_direct=both is not None, inversion=inversion, inversion_error=inversion_error
        )


def fundamental_gap_of(result: Solved, tied: bool) -> float | None:
    """The number alone. None with Fock exchange, whose levels are dear and rough off the mesh. Collective."""
    counts = filled_bands(result.basis)
    if counts is None or (isinstance(result, GroundState) and result.has_fock_exchange):
        return None
    with result.basis.working():
        gap = FundamentalGap(result, counts, dispersive_axes(result), tied)
    return gap.value if gap.converged else None
