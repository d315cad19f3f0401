"""The Sternheimer equation Q† (H - e_n S) Q x_n = b_n, by conjugate gradients for each band n.

Q removes the carried bands. It gives the response of orbitals, and Newton's correction of inexact ones.
Sternheimer, Phys. Rev. 96, 951; Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49, 409.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sable_hpc.basis.layout import LargeLayout, Layout
from sable_hpc.basis.overlap_operator import root_of_overlap
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Preconditioner
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


@dataclass
class _Bands:
    """The state of the iteration. The second axis of each array runs over the bands that are unfinished."""

    places: Array
    energies: Array
    goals: Array
    size: Array  # ⟨residual|smoothed⟩ of the last step
    solution: Array
    direction: Array
    residual: Array
    smoothed: Array

    def only(self, kept: Array) -> "_Bands":
        return _Bands(**{name: each[:, kept] for name, each in vars(self).items()})

    def store_in(self, whole: "_Bands") -> None:
        if self is not whole:
            whole.solution[:, self.places[0]] = self.solution
            whole.residual[:, self.places[0]] = self.residual


class Sternheimer:
    """On rows (k, band, G) in a layout, in the precision of `carried`, and if asked on the `coarse` grid.

    With an overlap S it iterates on ψ, since each step on S^½ ψ would need the projectors five times.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        preconditioner: Preconditioner,
        layout: Layout,
        carried: Array,
        coarse: bool,
    ) -> None:
        self.layout = layout
        self._real = carried.real.dtype
        single = self._real == np.float32
        self._shifted = hamiltonian.shifted_action(layout, single, coarse)
        self._inverse = partial(preconditioner.inverse_on_psi, layout)
        self._root = root_of_overlap(0.5, layout, single)
        self._inverse_root = root_of_overlap(-0.5, layout, single)
        self._carried = self._inverse_root(carried)
        self._duals = self._root(carried)

    def _outside(self, rows: Array, measured_by: Array, removed: Array) -> Array:
        return rows - self.layout.combine(self.layout.overlap(rows, measured_by), removed)

    def _smoothed(self, residual: Array, inverse: Action) -> Array:
        smoothed = inverse(self._outside(residual, self._carried, self._duals))
        return self._outside(smoothed, self._duals, self._carried)

    def solve(
        self, energies: Array, right: Array, smoothed: Array, goals: Array, limit: int
    ) -> tuple[Array, Array]:
        """x and b - (H - e) x, with about the errors `goals` (k, band). `smoothed` is b, preconditioned."""
        layout = self.layout
        if not layout.basis.system.is_augmented:
            first = self._outside(smoothed, self._carried, self._carried)
            return self._iterate(energies, right, first, goals**2, limit)
        right = self._root(right)
        first = self._smoothed(right, self._inverse(energies))
        # The goals are in the norm of S.
        shrunk = layout.dots(first, first) / (layout.dots(smoothed, smoothed) + 1e-300)
        solution, remainder = self._iterate(
            energies, right, first, goals**2 * layout.xp.minimum(shrunk, 1), limit
        )
        return self._root(solution), self._inverse_root(remainder)

    def _iterate(
        self, energies: Array, right: Array, smoothed: Array, squared_goals: Array, limit: int
    ) -> tuple[Array, Array]:
        layout, xp = self.layout, self.layout.xp
        whole = now = _Bands(
            places=xp.arange(right.shape[1])[None],
            energies=energies.astype(self._real)[:, :, None],
            goals=squared_goals,
            size=xp.ones_like(squared_goals),
            solution=xp.zeros_like(right),
            direction=xp.zeros_like(right),
            residual=right.copy(),
            smoothed=smoothed,
        )
        inverse = None
        # Where launches set the time, finished bands ride along, which also keeps the FFT's plan.
        drops_bands = not layout.backend.is_bound_by_launches or isinstance(layout, LargeLayout)
        for step in range(limit):
            if step or drops_bands:
                going = xp.any(layout.dots(now.smoothed, now.smoothed) > now.goals, axis=0)
                if not (count := int(going.sum())):
                    break
                if drops_bands and count < len(going):
                    now.store_in(whole)
                    now, inverse = now.only(xp.argsort(~going)[:count]), None
            inverse = inverse or self._inverse(now.energies[:, :, 0])
            self._step(now, inverse)
        now.store_in(whole)
        return whole.solution, whole.residual

    def _step(self, now: _Bands, inverse: Action) -> None:
        size = self.layout.dots(now.residual, now.smoothed)
        now.direction *= self._factors(size, now.size)
        now.direction += now.smoothed
        now.size = size
        image = self._shifted(now.direction, now.energies)
        length = self._factors(size, self.layout.dots(now.direction, image))
        now.solution += length * now.direction
        now.residual -= length * image
        now.smoothed = self._smoothed(now.residual, inverse)

    def _factors(self, above: Array, below: Array) -> Array:
        """above / below for each row; or 0, where the row is empty or a state below it is not carried."""
        quotients = above / self.layout.xp.where(below > 0, below, float("inf"))
        return quotients.astype(self._real)[:, :, None]
