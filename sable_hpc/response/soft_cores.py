"""A coarse space for the potentials inside ultrasoft atoms that the electrons hardly feel.

Where the true orbitals have a node, the augmentation cancels the smooth density. A potential there costs a
hundredth of what a gas would have it cost, so each atom leaves conjugate gradients a few slow directions.
They are the same on all atoms of a species. So one product with random signs probes a radial function on all
of them, and for all M, at once. Their inverse is added to the preconditioner, as in a two-level Schwarz
method (Toselli and Widlund, Domain Decomposition Methods, 2005).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.multipoles import Multipole, Multipoles, own_waves, projection, whole_field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action

_WIDTHS = (0.45, 0.7, 1.0)  # of Gaussians in G, over the orbitals' wave number
_TAIL = 1.3  # likewise: shorter waves act through the augmentation alone, and so can set D freely
_DEPENDENT = 1e-4
_SOFT = 0.7  # of a gas's cost


@dataclass(frozen=True)
class _Probed:
    """One L of one species, and the matrix of A between its radial functions."""

    functions: Multipoles
    response: Array


def _candidates(basis: PlaneWaveBasis, charges: Multipole, diagonal: Array) -> Multipole:
    """Smooth functions, and the charges' short waves; orthonormal with the weights `diagonal`."""
    xp = basis.xp
    x = xp.sqrt(basis.g_squared[own_waves(basis)] / (2 * basis.e_cut))
    smooth = xp.stack([x**charges.momentum * xp.exp(-((x / width) ** 2)) for width in _WIDTHS])
    tails = charges.radial * ((x / _TAIL) ** 6 / (1 + (x / _TAIL) ** 8))
    found = replace(charges, radial=(xp.concatenate([smooth, tails]) * (x > 0)).astype(np.float32))
    gram = basis.backend.to_host(found.gram(basis, diagonal))
    scales = (np.diag(gram) + 1e-300) ** -0.5
    sizes, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = sizes > _DEPENDENT * sizes[-1]
    return found.combined(basis.backend.to_device((axes[:, kept] / np.sqrt(sizes[kept])).T * scales))


def _probed(basis: PlaneWaveBasis, functions: Multipoles, response: Action) -> _Probed:
    xp = basis.xp
    (part,) = functions.parts
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(functions.phases), len(part.harmonics), 1))
    probes = xp.zeros((len(part.radial), len(basis.g_squared)))
    images = xp.zeros_like(probes)
    for place, unit in enumerate(np.eye(len(probes))):
        by_parity = xp.zeros((2, functions.phases.shape[1]))
        functions.add_to(by_parity, basis.backend.to_device((signs * unit).reshape(len(signs), -1)))
        probes[place, : len(basis.fields.m)] = whole_field(by_parity, basis.k.team, basis.backend)
        images[place] = response(probes[place])
    matrix = basis.k.broadcast(probes @ images.T) / signs.size
    return _Probed(functions, (matrix + matrix.T) / 2)


class SoftCores:
    """`response` is A, and `diagonal` about the diagonal of a gas's A + c. Collective."""

    def __init__(self, basis: PlaneWaveBasis, response: Action, diagonal: Array) -> None:
        self.basis = basis
        self._probed = [_probed(basis, each, response) for each in self._spaces(diagonal)]

    def _spaces(self, diagonal: Array) -> Iterator[Multipoles]:
        for charges in Augmentation.of(self.basis, single=True).charges:
            highest = charges.species.pseudopotential.angular_momenta.max(initial=0)
            for part in charges.multipoles.parts:
                if part.momentum <= highest:
                    yield replace(charges.multipoles, parts=[_candidates(self.basis, part, diagonal)])

    def _soft(self, probed: _Probed, tikhonov: Array, diagonal: Array) -> Iterator[Multipoles]:
        """Its functions that are softer than a gas, if any, each over the root of its cost."""
        basis = self.basis
        (part,) = probed.functions.parts
        ours, of_gas = basis.backend.all_to_host(
            probed.response + part.gram(basis, tikhonov), part.gram(basis, diagonal)
        )
        inverse = np.linalg.inv(np.linalg.cholesky(of_gas))
        costs, axes = np.linalg.eigh(inverse @ ours @ inverse.T)
        is_soft = (costs > 0) & (costs < _SOFT)
        if is_soft.any():
            rows = (axes[:, is_soft] / np.sqrt(costs[is_soft])).T @ inverse
            yield replace(probed.functions, parts=[part.combined(basis.backend.to_device(rows))])

    def added_to(self, inverse: Action, tikhonov: Array, diagonal: Array) -> Action:
        basis = self.basis
        soft = [each for probed in self._probed for each in self._soft(probed, tikhonov, diagonal)]
        if not soft:
            return inverse
        return lambda residual: inverse(residual) + basis.symmetrised(projection(basis, soft, residual))
