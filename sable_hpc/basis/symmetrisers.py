"""The projection of fields on those that have a crystal's symmetry."""

from typing import Any

import numpy as np

from sable_hpc.basis.field import FieldSpace
from sable_hpc.basis.grid import from_hartley, to_hartley
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.runtime.fusion import fused


def _stars(first: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each wave's `first` image: its star; each star's members, padded; and their shares of it."""
    _, star, sizes = np.unique(first, return_inverse=True, return_counts=True)
    order, places = np.argsort(star, kind="stable"), np.arange(sizes.max())
    present = places < sizes[:, None]
    members = order[np.where(present, (np.cumsum(sizes) - sizes)[:, None] + places, 0)]
    return star, members, present / sizes[:, None]


@fused
def _weighted_sums(members: Array, weights: Array, *, xp: Any) -> Array:
    return xp.sum(members * weights, axis=-2)


@fused
def _real_products(means: Array, phases: Array, *, xp: Any) -> Array:
    return xp.real(means * phases).copy()


class Symmetriser:
    """Averages each star of wave vectors. It works in G, so the grid need not suit the translations."""

    def __init__(self, group: SpaceGroup, space: FieldSpace, backend: Backend) -> None:
        self._xp = backend.xp
        own = np.arange(len(space.m))
        first, phases = own.copy(), np.ones(len(own), dtype=complex)  # f_m = phases_m f_first
        allowed = np.ones(len(own), dtype=bool)
        for translation in group.pure_translations:
            allowed &= np.abs(space.phases(translation) - 1) < 1e-2
        for rotation, translation in group.cosets:
            image, turn = space.images(rotation), space.phases(translation)
            allowed &= (image >= 0) & ((image != own) | (np.abs(turn - 1) < 1e-2))  # or a glide forbids it
            earlier = (image >= 0) & (image < first)
            first[earlier], phases[earlier] = image[earlier], turn[earlier].conj()
        star, members, shares = _stars(first)
        phases *= allowed
        self._means = backend.to_device(abs(phases[members] * shares).T.copy())
        # For Hartley coefficients h, f_m = ((1 + i) h_m + (1 - i) h_-m) / 2 and h_m = Re (1 - i) f_m.
        weights = phases[members].conj() * shares
        both = np.concatenate([members, len(own) - 1 - members], axis=1).T.copy()
        weights = np.concatenate([weights * (0.5 + 0.5j), weights * (0.5 - 0.5j)], axis=1).T.copy()
        self._members, self._star, self._weights = map(backend.to_device, (both, star, weights))
        self._phases = backend.to_device(phases * (1 - 1j))

    def __call__(self, hartley: Array) -> Array:
        """Of real vectors (..., G)."""
        means = _weighted_sums(hartley.take(self._members, axis=-1), self._weights, xp=self._xp)
        return _real_products(means.take(self._star, axis=-1), self._phases, xp=self._xp)

    def star_means(self, values: Array) -> Array:
        """Of a multiplier (..., G), which no translation turns. It is 0 where a glide forbids the wave."""
        members = self._members[: len(self._means)]
        return (values.take(members, axis=-1) * self._means).sum(axis=-2).take(self._star, axis=-1)


class AxialSymmetriser:
    """The same for a magnetisation, which each operation also turns, and may reverse."""

    def __init__(self, group: SpaceGroup, space: FieldSpace, backend: Backend) -> None:
        images = {each.tobytes(): space.images(each) for each in group.point_group}
        every = np.array(list(images.values()))
        first = np.where(every < 0, len(space.m), every).min(axis=0)
        # f_m = turns_m f_first. The mean over all operations that lead there keeps what the star allows.
        turns, counts = np.zeros((len(first), 3, 3), dtype=complex), np.zeros(len(first))
        for rotation, translation, turn in zip(
            group.rotations, group.translations, group.spin_rotations(space.cell), strict=True
        ):
            leads = images[rotation.tobytes()] == first
            turns[leads] += space.phases(translation)[leads, None, None].conj() * turn
            counts += leads
        turns *= ((every >= 0).all(axis=0) / counts)[:, None, None]
        star, members, shares = _stars(first)
        self._star, self._members, self._shares = map(backend.to_device, (star, members, shares))
        self._turns = backend.to_device(turns.transpose(1, 2, 0).copy())

    def __call__(self, hartley: Array) -> Array:
        """Of real vectors (..., 3, G)."""
        at_first = (from_hartley(hartley)[..., :, None, :] * self._turns.conj()).sum(axis=-3)
        means = (at_first[..., self._members] * self._shares).sum(axis=-1)
        return to_hartley((means[..., None, :, self._star] * self._turns).sum(axis=-2))
