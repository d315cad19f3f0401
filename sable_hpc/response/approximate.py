"""The contract of every approximate response, which serves only to precondition or to propose a step.

They are `Diagonal`; `LocalGas`, a uniform gas at the local density; and `SampledResponse`, from the orbitals
of a few k-points. `KnownResponses` improves the inverse of any of them by past exact products.
"""

from dataclasses import dataclass
from typing import Protocol

from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


class ApproximateResponse(Protocol):
    def inverse(self, tikhonov: Array) -> Action:
        """About (A + c)⁻¹, for the diagonal Tikhonov term c. It must be symmetric and positive."""


@dataclass(frozen=True)
class Diagonal:
    values: Array

    def inverse(self, tikhonov: Array) -> Action:
        return (1 / (self.values + tikhonov)).__mul__
