"""Which atoms and how many electrons each fragment has; and the refusal of a partition that cannot be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.basis.symmetry import POSITION_TOLERANCE, SpaceGroup
from sable_hpc.embedding.options import EmbeddingOptions, plain
from sable_hpc.errors import InputError, naming
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System, valences

_THIN = 1e-7  # electrons per bohr³, below which the free atoms' densities are only the ringing of a series
_NONE = 1e-6  # electrons


def _members(system: System, fragments: Any, first: int) -> list[tuple[int, ...]]:
    """From 0, and with the rest. The user's numbers count from `first`."""
    count, what = len(system.atoms or system.potential), "atom" if system.atoms else "potential term"
    fragments = plain(fragments)
    if not isinstance(fragments, list) or not fragments or not all(isinstance(e, list) for e in fragments):
        example = f"[[{first}, {first + 1}]]"
        raise InputError(
            f"fragments must be a list of lists of {what}s, such as {example}, not {fragments!r}"
        )
    owners: dict[int, int] = {}
    for place, own in enumerate(fragments, first):
        if not own:
            raise InputError(f"fragment {place} has no {what}s")
        for each in own:
            if isinstance(each, bool) or not isinstance(each, int) or not first <= each < count + first:
                raise InputError(
                    f"fragment {place} names {what} {each!r}, but the {count} {what}s count from {first} "
                    f"to {count + first - 1}"
                )
            if each in owners:
                where = "twice" if owners[each] == place else f"as does fragment {owners[each]}"
                raise InputError(
                    f"fragment {place} names {what} {each} {where}: each belongs to one fragment"
                )
            owners[each] = place
    rest = [each for each in range(first, count + first) if each not in owners]
    if len(fragments) == 1 and not rest:
        raise InputError(f"the fragment holds every {what}, so that nothing is left to embed it in")
    return [tuple(each - first for each in own) for own in [*fragments, rest] if own]


def _completed(name: str, given: Sequence[float], named: int, count: int, total: float) -> list[float]:
    """The last fragment takes what is left."""
    if len(given) not in (named, count - 1, count):
        raise InputError(f"{name} must have one number for each of the {named} named fragment(s)")
    if len(given) == count and abs(sum(given) - total) > 1e-3:
        raise InputError(f"the fragments' {name} sum to {sum(given):g}, but the whole has {total:g}")
    return [*given[: count - 1], total - sum(given[: count - 1])]


def _counts(
    system: System, members: list[tuple[int, ...]], named: int, options: EmbeddingOptions
) -> list[float]:
    if options.electrons is not None and options.charges is not None:
        raise InputError("give the fragments' charges or their electrons, not both")
    if options.electrons is not None:
        return _completed("electrons", options.electrons, named, len(members), system.electrons)
    if not system.atoms:
        raise InputError("a model has no valences, so give the electrons of each named fragment")
    neutral = np.array([valences(system)[list(own)].sum() for own in members])
    given = [0] * (len(members) - 1) if options.charges is None else options.charges
    charges = _completed("charges", given, named, len(members), neutral.sum() - system.electrons)
    return (neutral - charges).tolist()


@dataclass(frozen=True)
class Partition:
    """Each fragment's atoms, or for a model its terms of the potential; and its electrons and moment."""

    system: System
    members: list[tuple[int, ...]]
    electrons: list[float]
    moments: list[float] | None = None
    first: int = 0  # from which messages count

    @classmethod
    def of(cls, system: System, fragments: Any, options: EmbeddingOptions, first: int) -> "Partition":
        """It needs no density, and so leaves open the moments that were not given."""
        if system.has_paw:
            raise InputError(
                "PAW data sets cannot be embedded, since a potential on the grid does not reach their "
                "one-centre densities: take norm-conserving or ultrasoft pseudopotentials"
            )
        if system.has_spinors:
            raise InputError("an embedding cannot have spin-orbit coupling or non-collinear spin")
        members = _members(system, fragments, first)
        counts = _counts(system, members, len(fragments), options)
        for place, count in enumerate(counts, first):
            if count < _NONE:
                raise InputError(f"fragment {place} would have {count:g} electrons, and needs at least one")
        return cls(system, members, counts, first=first)

    def shares(self, basis: PlaneWaveBasis) -> np.ndarray:
        """Hirshfeld's, of each fragment, on the fields' exact grid (Theor. Chim. Acta 44, 129)."""
        system, space = self.system, basis.fields
        weights = np.ones((len(self.members), *space.exact_shape))
        for weight, own, count in zip(weights, self.members, self.electrons, strict=True):
            if system.atoms:
                factors = valences(system) * np.isin(np.arange(len(system.atoms)), own)
                atoms = space.field(system.atomic_sum(Pseudopotential.density_transform, space.m, factors))
                weight[...] = np.maximum(np.asarray(atoms), _THIN)
            else:
                weight *= count
        return weights / weights.sum(axis=0)

    def with_moments(
        self, basis: PlaneWaveBasis, density: SpinField, given: list[float] | None
    ) -> "Partition":
        total, count = basis.system.unpaired, len(self.members)
        if total is None:
            if given is not None:
                raise InputError("moments need a calculation with spin")
            return self
        if density.polarisation is None:
            raise InputError("the system has spin, but its density has no magnetisation")
        if given is None:
            local = (self.shares(basis) * np.asarray(density.polarisation)).reshape(count, -1).mean(axis=1)
            given, left = (
                [],
                0.0,
            )  # what rounding leaves goes to the next, so that the last is not given it all
            for electrons, own in zip(self.electrons[:-1], local * self.system.cell.volume, strict=False):
                odd = round(electrons) % 2
                nearest = odd + 2 * math.floor((own + left - odd) / 2 + 0.501)  # a tie goes up
                given.append(min(max(nearest, -electrons), electrons))
                left += own - given[-1]
        moments = _completed("moments", given, count - 1, count, total)
        for place, (moment, electrons) in enumerate(zip(moments, self.electrons, strict=True), self.first):
            if abs(moment) > electrons + _NONE:
                raise InputError(
                    f"fragment {place} cannot have a moment of {moment:g} with {electrons:g} electrons: "
                    "give other moments"
                )
        return replace(self, moments=np.clip(moments, np.negative(self.electrons), self.electrons).tolist())

    @property
    def by_spin(self) -> np.ndarray:
        """The electrons, (fragment, spin)."""
        counts = np.array(self.electrons, dtype=float)[:, None]
        return counts if self.moments is None else (counts + np.outer(self.moments, [1, -1])) / 2

    def with_counts(self, by_spin: np.ndarray) -> "Partition":
        moments = None if self.moments is None else (by_spin @ [1, -1]).tolist()
        return replace(self, electrons=by_spin.sum(axis=1).tolist(), moments=moments)

    def subgroup(self, group: SpaceGroup) -> SpaceGroup:
        """The operations that take each fragment to itself."""
        if len(group) == 1:
            return group
        positions, kept = self.system.positions, []
        for rotation, translation in zip(group.rotations, group.translations, strict=True):
            images = positions @ rotation.T + translation
            apart = (images[list(own), None] - positions[list(own)] for own in self.members)
            lengths = (np.linalg.norm((e - np.rint(e)) @ self.system.lattice, axis=2) for e in apart)
            kept.append(all(each.min(axis=1).max() < 100 * POSITION_TOLERANCE for each in lengths))
        return group.keeping(kept)

    def bases(self, whole: PlaneWaveBasis) -> list[PlaneWaveBasis]:
        """With the plane waves, the mesh and the symmetry of the `whole`."""
        found = []
        for place, (own, count) in enumerate(zip(self.members, self.electrons, strict=True)):
            system = self.system.part(own, count, None if self.moments is None else self.moments[place])
            with naming(f"fragment {place + self.first}"):
                found.append(
                    PlaneWaveBasis(
                        system,
                        n_bvk=whole.n_bvk,
                        shift=whole.shift,
                        e_cut=whole.e_cut,
                        density_cut=whole.density_cut if system.atoms else None,
                        matrix_free=whole.matrix_free,
                        backend=whole.backend,
                        comm=whole.comm,
                        _mesh=whole.mesh,
                        _group=whole.group,
                    )
                )
        return found

    def guesses(self, basis: PlaneWaveBasis, density: SpinField) -> list[SpinField]:
        """Shares of the whole's density, each with its fragment's counts."""
        space, spins = basis.fields, np.maximum([np.asarray(each) for each in density.densities()], 1e-30)
        found = []
        for share, counts in zip(self.shares(basis), self.by_spin, strict=True):
            series = (np.fft.fftn(share * each, norm="forward")[tuple(space.m.T)] for each in spins)
            fields = zip(map(space.field, series), counts.tolist(), strict=True)
            found.append(SpinField.from_densities([each * (count / each.integral) for each, count in fields]))
        return found
