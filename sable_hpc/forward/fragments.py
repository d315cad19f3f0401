"""The forward model of an embedding: fragments that feel one potential, and whose densities add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.forward.fragment import Fragment, FragmentIterate
from sable_hpc.forward.model import Iterate, Sum
from sable_hpc.response.approximate import ApproximateResponse
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.scf.mean_field import START_ACCURACY
from sable_hpc.terms.term import Action

# Exchange, correlation and cut bonds make fragments softer than the whole's independent electrons, and a
# step that is too short does less harm than one that is too long. Nothing screens the magnetisation.
_DAMPING = 0.5, 0.15  # of the charge, and of the spin


@dataclass(frozen=True)
class Screened:
    """Of interacting electrons, whose inverse response is the independent one's plus the kernel w."""

    independent: ApproximateResponse
    hartree: Array
    damping: Array  # on either side; and zero at G = 0

    def inverse(self, tikhonov: Array) -> Action:
        bare, kernel = self.independent.inverse(tikhonov), self.hartree / (1 + tikhonov * self.hartree)
        return lambda right: self.damping * bare(self.damping * right) + kernel * right


class Fragments(Sum):
    """The response of the `whole` solid's independent electrons stands for the sum of the fragments'."""

    has_approximation = True
    approximation_ages = False

    def __init__(self, basis: PlaneWaveBasis, parts: Sequence[Fragment], whole: ApproximateResponse) -> None:
        super().__init__(basis, parts)
        damping = basis.xp.where(basis.is_charge, *_DAMPING) ** 0.5 * basis.varying
        self.fragments, self._approximation = parts, Screened(whole, parts[0].hartree / len(parts), damping)

    def approximation(self, iterate: Iterate) -> ApproximateResponse:
        return self._approximation

    @staticmethod
    def parts_of(iterate: Any) -> Sequence[FragmentIterate]:
        return iterate.parts

    def saved(self, iterate: Any) -> dict[str, Any]:
        """On the host, for `restored`. The densities are a start from which orbitals soon come back."""
        to_host = self.basis.backend.to_host
        densities = np.array([to_host(each.density) for each in iterate.parts])
        return {"potential": to_host(iterate.potential), "densities": densities}

    def restored(self, saved: dict[str, Any], temperature: float) -> Iterate:
        to_device = self.basis.backend.to_device
        for fragment, density in zip(self.fragments, saved["densities"], strict=True):
            fragment.guess = to_device(density)
        return self.ground_state(to_device(saved["potential"]), temperature, None, START_ACCURACY)
