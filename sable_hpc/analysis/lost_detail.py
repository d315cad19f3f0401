"""What the penalty takes from the true potential, estimated from what it has let through.

Of the true v_xc less the guide, an inversion returns u and loses the rest. The loss is linear, and known for
any given potential. So typical potentials are fitted to u, by the parts of them that come back, and their
losses stand for the true one. They shape the error alone, and never enter the potential.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.analysis.spread import Spread
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.linearisation import Linearisation
from sable_hpc.solvers.inversion.resolution import typical_potentials

_NO_DETAIL = 1e-9  # hartree; a uniform density has none
_DEPENDENT = 1e-3  # the losses are too rough to tell apart shapes that are more alike than this


@dataclass(frozen=True)
class LostDetail:
    """Of `typical_potentials`: the parts that come back, and those that are lost."""

    returned: list[Array]
    lost: list[Array]

    @classmethod
    def of(cls, linear: Linearisation) -> "LostDetail":
        typical = typical_potentials(linear.basis, linear.problem.reference)
        return cls.given(linear.problem, [linear.lost(each) for each in typical])

    @classmethod
    def given(cls, problem: DualProblem, lost: list[Array]) -> "LostDetail":
        typical = typical_potentials(problem.basis, problem.reference)
        return cls([whole - part for whole, part in zip(typical, lost, strict=True)], lost)

    def scaled_to(self, found: Array, problem: DualProblem) -> list[Array]:
        """The losses, for a potential of which `found` has come back."""
        basis = problem.basis
        # In the penalty's own norm, which weighs most the waves that are nearly lost.
        weights = problem.penalty.duality**-0.5
        shapes = basis.xp.stack(self.returned) * weights
        target = found * weights
        gram, overlaps = basis.backend.all_to_host(shapes @ shapes.T, shapes @ target)
        sizes = np.sqrt(np.diag(gram)) + _NO_DETAIL
        amounts = (
            np.linalg.lstsq(gram / np.outer(sizes, sizes), overlaps / sizes, rcond=_DEPENDENT)[0] / sizes
        )
        amounts = basis.k.broadcast(basis.backend.to_device(amounts))
        explained = amounts @ basis.xp.stack(self.lost)

        # What the fit leaves may be like any one of the finest shapes, so their squares are averaged.
        left = target - amounts @ shapes
        rest = basis.comm.max(float(left @ left) ** 0.5)
        rivals = range(len(sizes))[1:] or [0]
        unexplained = [self.lost[each] * float(rest / sizes[each] / len(rivals) ** 0.5) for each in rivals]

        # That norm hardly sees a smooth potential, which is lost in a vacuum all the same.
        spread = Spread(basis, problem.reference)
        smooth = self.lost[0] * (spread(found) / (spread(self.returned[0]) + _NO_DETAIL))
        return [explained, smooth, *unexplained]
