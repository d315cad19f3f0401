"""The Sternheimer equation Q† (H - e_n S) Q x_n = b_n, by conjugate gradients for each band n.

Q removes the carried bands. It gives the response of orbitals, and Newton's correction of inexact ones.
Sternheimer, Phys. Rev. 96, 951; Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49, 409.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sable_hpc.basis.layout import LargeLayout, Layout
from sable_hpc.basis.overlap_operator import root_of_overlap
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Preconditioner
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import fused
from sable_hpc.terms.term import Action


def _quotients(above: Array, below: Array, xp: Any, kind: np.dtype) -> Array:
    """above / below for each row; or 0, where the row is empty or a state below it is not carried."""
    return xp.where(below > 0, above / xp.where(below > 0, below, 1.0), 0.0).astype(kind)


@fused
def _turn(direction: Array, smoothed: Array, size: Array, last: Array, *, xp: Any, kind: np.dtype) -> None:
    direction *= _quotients(size, last, xp, kind)
    direction += smoothed


@fused
def _advance(
    solution: Array,
    residual: Array,
    direction: Array,
    image: Array,
    size: Array,
    curvature: Array,
    *,
    xp: Any,
    kind: np.dtype,
) -> None:
    length = _quotients(size, curvature, xp, kind)
    solution += length * direction
    residual -= length * image


@fused
def _unfinished(errors: Array, goals: Array, *, xp: Any, axis: int | None) -> Array:
    return xp.any(errors > goals, axis=axis)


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
        self._on_carried = layout.overlap_with(self._carried)
        self._on_duals = (
            self._on_carried if self._duals is self._carried else layout.overlap_with(self._duals)
        )

    def _outside(self, rows: Array) -> Array:
        """Q rows."""
        return rows - self.layout.combine(self._on_duals(rows), self._carried)

    def _smoothed(self, residual: Array, inverse: Action) -> Array:
        return self._outside(inverse(residual - self.layout.combine(self._on_carried(residual), self._duals)))

    def solve(
        self, energies: Array, right: Array, smoothed: Array, goals: Array, limit: int
    ) -> tuple[Array, Array]:
        """x and b - (H - e) x, with about the errors `goals` (k, band). `smoothed` is b, preconditioned."""
        layout = self.layout
        if not layout.basis.system.is_augmented:
            return self._iterate(energies, right, self._outside(smoothed), goals**2, limit)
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
            size=xp.ones((*squared_goals.shape, 1)),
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
                errors = layout.dots(now.smoothed, now.smoothed)
                going = _unfinished(errors, now.goals, xp=xp, axis=0 if drops_bands else None)
                if not (count := int(going.sum() if drops_bands else going)):
                    break
                if drops_bands and count < len(going):
                    now.store_in(whole)
                    now, inverse = now.only(xp.argsort(~going)[:count]), None
            inverse = inverse or self._inverse(now.energies[:, :, 0])
            self._step(now, inverse)
        now.store_in(whole)
        return whole.solution, whole.residual

    def _step(self, now: _Bands, inverse: Action) -> None:
        layout = self.layout
        size = layout.dots(now.residual, now.smoothed)[:, :, None]
        _turn(now.direction, now.smoothed, size, now.size, xp=layout.xp, kind=self._real)
        now.size = size
        image = self._shifted(now.direction, now.energies)
        curvature = layout.dots(now.direction, image)[:, :, None]
        _advance(
            now.solution, now.residual, now.direction, image, size, curvature, xp=layout.xp, kind=self._real
        )
        now.smoothed = self._smoothed(now.residual, inverse)
