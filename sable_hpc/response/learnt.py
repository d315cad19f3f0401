"""A response that is learnt from pairs (δv, A δv), as in Anderson's mixing (J. ACM 12, 547).

A change is fitted by the known ones, and a gas answers the rest. Unlike a symmetric update, the fit stays
safe where the pairs come from steps too long for one response, as when a d level crosses the Fermi energy.
"""

import numpy as np

from sable_hpc.response.screened_gas import ScreenedGas
from sable_hpc.runtime.backend import Array

_MEMORY = 10
_DOUBT = 0.03  # the relative error of a pair


class LearntResponse:
    def __init__(self, gas: ScreenedGas) -> None:
        self.basis, self._gas = gas.basis, gas
        self._pairs: list[Array] = []  # each with its δv as the gas feels it

    def add(self, potential: Array, response: Array) -> None:
        xp, felt = self.basis.xp, self._gas.felt(potential)
        scaled = xp.stack([potential, response, felt]) / (xp.sqrt(felt @ felt) + 1e-20)
        self._pairs = [*self._pairs[1 - _MEMORY :], scaled.astype(np.float32)]

    def __call__(self, potential: Array) -> Array:
        """About A δv, the same on every rank."""
        basis, xp, known = self.basis, self.basis.xp, 0.0
        if self._pairs:
            felt = xp.stack([each[2] for each in self._pairs]).astype(float)
            gram = felt @ felt.T + _DOUBT**2 * xp.eye(len(felt))
            amounts = xp.linalg.solve(gram, felt @ self._gas.felt(potential))
            potential = potential - amounts @ xp.stack([each[0] for each in self._pairs])
            known = amounts @ xp.stack([each[1] for each in self._pairs])
        return basis.k.broadcast(basis.symmetrised(known + self._gas(potential)) * basis.varying)
