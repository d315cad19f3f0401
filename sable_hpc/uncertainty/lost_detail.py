"""What the penalty takes from the true potential, estimated from what it has let through.

Of the true v_xc less the guide, an inversion returns u and loses the rest. The loss is linear, and known for
any given potential. So typical potentials are fitted to u, by the parts of them that come back, and their
losses stand for the true one. They shape the error alone, and never enter the potential.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.spread import Spread
from sable_hpc.dual.linearisation import Linearisation
from sable_hpc.dual.problem import DualProblem
from sable_hpc.response.cut_off import typical_potentials
from sable_hpc.runtime.backend import Array

_NO_DETAIL = 1e-9  # hartree; a uniform density has none
_OF_MODELS = 2.0  # their potentials are arbitrary, and may have more detail than the one typical shape
_DEPENDENT = 1e-3  # the losses are too rough to tell apart shapes that are more alike than this


@dataclass(frozen=True)
class LostDetail:
    """Of `typical_potentials`: the parts that come back, and those that are lost."""

    returned: list[Array]
    lost: list[Array]

    @classmethod
    def of(cls, linear: Linearisation) -> "LostDetail":
        typical = typical_potentials(linear.basis, linear.problem.reference)
        return cls._of(typical, [linear.lost(each) for each in typical])

    @classmethod
    def given(cls, problem: DualProblem, lost: list[Array]) -> "LostDetail":
        return cls._of(typical_potentials(problem.basis, problem.reference), lost)

    @classmethod
    def _of(cls, typical: list[Array], lost: list[Array]) -> "LostDetail":
        return cls([whole - part for whole, part in zip(typical, lost, strict=True)], lost)

    def scaled_to(self, found: Array, problem: DualProblem) -> list[Array]:
        """The losses, for a potential of which `found` has come back."""
        # The penalty's norm hardly sees a smooth potential, which is lost in a vacuum all the same.
        spread = Spread(problem.basis, problem.reference)
        smooth = self.lost[0] * (spread(found) / (spread(self.returned[0]) + _NO_DETAIL))
        if not problem.basis.system.atoms:
            return [_OF_MODELS * smooth]
        return [smooth, *self._fitted_to(found, problem)]

    def _fitted_to(self, found: Array, problem: DualProblem) -> list[Array]:
        """In the penalty's own norm, which weighs most the waves that are nearly lost."""
        basis = problem.basis
        weights = problem.penalty.duality**-0.5
        shapes = basis.xp.stack(self.returned) * weights
        target = found * weights
        gram, overlaps = basis.backend.all_to_host(shapes @ shapes.T, shapes @ target)
        sizes = np.sqrt(np.diag(gram)) + _NO_DETAIL
        scaled = np.linalg.lstsq(gram / np.outer(sizes, sizes), overlaps / sizes, rcond=_DEPENDENT)[0]
        amounts = basis.k.broadcast(basis.backend.to_device(scaled / sizes))
        explained = amounts @ basis.xp.stack(self.lost)

        # What the fit leaves may be like any one of the gradient terms, so their squares are averaged.
        left = target - amounts @ shapes
        share = basis.comm.max(float(left @ left) / (len(sizes) - 1)) ** 0.5
        gradient_terms = zip(self.lost[1:], sizes[1:].tolist(), strict=True)
        return [explained, *(lost * (share / size) for lost, size in gradient_terms)]
