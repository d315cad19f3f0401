"""The Sternheimer equation Q (H - e_n) Q x_n = b_n, by conjugate gradients for each band n.

Q removes the carried bands. It gives the response of orbitals, and Newton's correction of inexact ones.
Sternheimer, Phys. Rev. 96, 951; Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49, 409.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sable_hpc.basis.layout import LargeLayout, Layout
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


@dataclass(frozen=True)
class Sternheimer:
    """On rows (k, band, G) in a layout, in the precision of `carried`."""

    layout: Layout
    hamiltonian: Action
    preconditioner: Callable[[Array], Action]  # about (H - e)⁻¹, for energies (k, band)
    carried: Array

    def outside(self, rows: Array) -> Array:
        return rows - self.layout.combine(self.layout.overlap(rows, self.carried), self.carried)

    def solve(
        self, energies: Array, right: Array, smoothed: Array, goals: Array, limit: int
    ) -> tuple[Array, Array]:
        """x and b - (H - e) x, with about the errors `goals` (k, band). `smoothed` is b, preconditioned."""
        layout, xp = self.layout, self.layout.xp
        whole = now = _Bands(
            places=xp.arange(right.shape[1])[None],
            energies=energies,
            goals=goals**2,
            size=xp.ones_like(goals),
            solution=xp.zeros_like(right),
            direction=xp.zeros_like(right),
            residual=right.copy(),
            smoothed=self.outside(smoothed),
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
            inverse = inverse or self.preconditioner(now.energies)
            self._step(now, inverse)
        now.store_in(whole)
        return whole.solution, whole.residual

    def _step(self, now: _Bands, inverse: Action) -> None:
        size = self.layout.dots(now.residual, now.smoothed)
        now.direction *= self._factors(size, now.size)
        now.direction += now.smoothed
        now.size = size
        image = self.hamiltonian(now.direction)
        image -= now.energies.astype(image.real.dtype)[:, :, None] * now.direction
        length = self._factors(size, self.layout.dots(now.direction, image))
        now.solution += length * now.direction
        now.residual -= length * image
        now.smoothed = self.outside(inverse(self.outside(now.residual)))

    def _factors(self, above: Array, below: Array) -> Array:
        """above / below for each row; or 0, where the row is empty or a state below it is not carried."""
        quotients = above / self.layout.xp.where(below > 0, below, float("inf"))
        return quotients.astype(self.carried.real.dtype)[:, :, None]
