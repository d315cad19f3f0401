"""A change of variables that hides the augmentation charges from the preconditioner of a gas.

A potential moves each atom's D by ∫ v Q, and the orbitals answer that up to hundreds of times more strongly
than a gas would. Those directions are few, and the same on all atoms of a species. For each L they solve

    R x = λ x   in the basis in which Σ_G Q_f Q_f' / d = 1,

where R is the spherical mean of the response to D, and d the diagonal of a gas. The potential Q x / d of each
is shrunk by √(1 + λ) on both sides of the preconditioner, which so stays positive however rough λ is.
"""

from dataclasses import replace

import numpy as np

from sable_hpc.basis.augmentation import Augmentation, Charges
from sable_hpc.basis.multipoles import Multipoles, projection
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action

_LEAST_STIFFNESS = 2.0  # λ; a weaker direction costs more to treat than conjugate gradients need for it
_DEPENDENT = 1e-9


def on_site_responses(charges: Charges, occupancies: Array, green: Array) -> list[Array]:
    """R (f, f') of each L: the mean over atoms and M of Tr n D_f g D_f', for n and g (atom, i, j)."""
    width = charges.species.width
    found = []
    first = 0
    for part in charges.multipoles.parts:
        shares = charges.shares[first : first + len(part.harmonics) * len(part.radial)]
        first += len(shares)
        couplings = shares.reshape(len(part.harmonics), len(part.radial), 1, width, width)
        left = (occupancies @ couplings @ green).mean(axis=2).reshape(*couplings.shape[:2], -1)
        found.append((left @ couplings.reshape(left.shape).swapaxes(1, 2)).mean(axis=0))
    return found


def _stiff_directions(gram: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each λ, and its combination of the radial functions as a row."""
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > _DEPENDENT * sizes[-1]
    root = axes[:, kept] * np.sqrt(sizes[kept])
    values, vectors = np.linalg.eigh(root.T @ response @ root)
    stiff = values > _LEAST_STIFFNESS
    return values[stiff], (root / sizes[kept] @ vectors[:, stiff]).T


class StiffCharges:
    """`responses` are each species' `on_site_responses`, and `diagonal` is d."""

    def __init__(self, basis: PlaneWaveBasis, responses: list[list[Array]], diagonal: Array) -> None:
        self.basis = basis
        self._softness = basis.star_means(basis.by_component(basis.varying / diagonal)[0])
        pairs = zip(Augmentation.of(basis, single=True).charges, responses, strict=True)
        found = (self._of_species(each.multipoles, own) for each, own in pairs)
        self._multipoles = [each for each in found if each.parts]

    def _of_species(self, multipoles: Multipoles, responses: list[Array]) -> Multipoles:
        """Its stiff functions, each times the root of the share by which it is shrunk."""
        basis = self.basis
        parts = []
        for part, response in zip(multipoles.parts, responses, strict=True):
            gram = part.gram(basis, self._softness)
            values, rows = _stiff_directions(*basis.backend.all_to_host(gram, response))
            if len(values):
                rows *= np.sqrt(1 - (1 + values[:, None]) ** -0.5)
                parts.append(part.combined(basis.backend.to_device(rows)))
        return replace(multipoles, parts=parts)

    def around(self, inverse: Action) -> Action:
        """The preconditioner `inverse`, with the stiff directions shrunk on both sides."""
        if not self._multipoles:
            return inverse
        basis = self.basis
        softness = basis.xp.concatenate([self._softness] * basis.spin.components)

        def apply(residual: Array) -> Array:
            shrunk = residual - projection(basis, self._multipoles, softness * residual)
            found = inverse(shrunk * basis.varying) * basis.varying
            return basis.symmetrised(found - softness * projection(basis, self._multipoles, found))

        return apply
