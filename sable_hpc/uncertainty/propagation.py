"""From the sources' changes of the potential to the half-width of any number. It knows no observable."""

import math
from collections.abc import Callable

import numpy as np

from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.grid import from_hartley
from sable_hpc.runtime.backend import Array
from sable_hpc.uncertainty.sources import Sources

_BETWEEN_CODES = 5e-7  # hartree per electron, by which two codes' quadratures part their energies


class Propagation:
    """`uniform` is an error of the potential whose shape is not known. Collective."""

    def __init__(self, sources: Sources, uniform: float) -> None:
        self.basis, self.uniform = sources.basis, uniform
        beyond = [change for each in sources.parts.values() for change in each.beyond_band]
        self._bias, self._changes = sources.bias(), [*sources.changes("regularisation"), *beyond]
        self.of_non_interacting = _non_interacting_error(sources)

    def on_host(self) -> np.ndarray:
        """The changes as a result keeps them, (change, component, G)."""
        stacked = self.basis.backend.to_host(self.basis.xp.stack([self._bias, *self._changes]))
        return from_hartley(self.basis.by_component(stacked))

    def of_linear(self, derivative: Array) -> float:
        """Of a number that has this derivative by the potential."""
        basis = self.basis
        moves = basis.backend.to_host(
            basis.xp.stack([each @ derivative for each in (self._bias, *self._changes)])
        )
        of_sources = COVERAGE * basis.system.cell.volume * float(np.linalg.norm(moves))
        return basis.comm.max(math.hypot(of_sources, self.uniform))

    def of_kinked(self, moves: Callable[[Array], np.ndarray]) -> np.ndarray:
        """Of numbers such as a least level, without `uniform`. `moves` gives theirs by ±δv, as (2, n)."""
        sizes = [
            moves(COVERAGE * self._bias)[0],
            *(abs(moves(COVERAGE * each)).max(axis=0) for each in self._changes),
        ]
        return np.linalg.norm(sizes, axis=0)


def _non_interacting_error(sources: Sources) -> float:
    """Lieb's bound on T_s misses by ⟨δv, -χ δv⟩ / 2 for what it loses of the potential.

    The inversion loses a potential where -χ is under the Tikhonov term, so that term bounds the response.
    A high-G penalty rises without limit, so there the response's own diagonal takes its place.
    """
    basis, problem, xp = sources.basis, sources.problem, sources.basis.xp
    tikhonov = problem.tikhonov
    if problem.high_g_penalty is not None:
        bounded = xp.minimum(tikhonov, sources.solution.iterate.rough_diagonal())
        tikhonov = xp.maximum(bounded, problem.changed(high_g_penalty=None).tikhonov)
    lost = sources.changes("noise", "basis", "mesh")
    second_order = sum(basis.pair(each, tikhonov * each) for each in lost) / 2
    first_order = (each.non_interacting for each in sources.parts.values())
    of_codes = _BETWEEN_CODES * basis.system.electrons * (sources.reference.state is None)
    return basis.comm.max(COVERAGE * math.hypot(second_order, *first_order)) + of_codes
