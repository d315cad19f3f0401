"""Functions f(|G|) Y_LM(Ĝ) exp(-iG·τ) about the atoms of one species, as the components of solvers' vectors.

The three factors are held apart, since their products would take many times the memory of the orbitals.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.runtime.comm import Communicator, shares


@dataclass(frozen=True)
class Multipole:
    """The functions of one L, in the order (M, f)."""

    momentum: int  # L
    harmonics: Array  # (M, G)
    radial: Array  # (f, G)

    def gram(self, basis: PlaneWaveBasis, weights: Array) -> Array:
        """Σ_G function_f weights_G function_f' on one atom, as a mean over M; the same on every rank."""
        weights = weights[own_waves(basis)] * (self.harmonics**2).mean(axis=0)
        partial = (self.radial * weights) @ self.radial.T
        return basis.k.broadcast(basis.backend.summed_over(basis.k.team, partial))

    def combined(self, rows: Array) -> "Multipole":
        """With these combinations of its radial functions."""
        return replace(self, radial=(rows @ self.radial).astype(self.radial.dtype))


def own_waves(basis: PlaneWaveBasis) -> slice:
    """The fields' G that this rank works on, of those that its team divides."""
    team = basis.k.team
    return shares(len(basis.fields.m), team.size)[team.rank]


@dataclass(frozen=True)
class Multipoles:
    """In the order (L, M, f), at the G of `own_waves`.

    An odd L needs the phases at -G, so it meets the fields reversed instead.
    """

    backend: Backend
    phases: Array  # (atom, G): cos G·τ - sin G·τ
    parts: Sequence[Multipole]

    def in_single(self) -> "Multipoles":
        parts = [
            Multipole(each.momentum, each.harmonics.astype(np.float32), each.radial.astype(np.float32))
            for each in self.parts
        ]
        return replace(self, phases=self.phases.astype(np.float32), parts=parts)

    @cached_property
    def _blocks(self) -> list[slice]:
        """Of the G."""
        rows = sum(len(part.harmonics) * min(len(self.phases), len(part.radial)) for part in self.parts)
        size = self.phases.itemsize * (rows + len(self.phases))
        return self.backend.blocks(self.phases.shape[1], size, shared=False)

    @cached_property
    def _has_few_atoms(self) -> bool:
        """If so, the harmonics are multiplied out with the atoms; and else with the radial functions."""
        return all(len(self.phases) < len(part.radial) for part in self.parts[:1])

    def moments(self, field: Array, own: slice) -> Array:
        """This rank's share of Σ_G function_G field_G, as (atom, function)."""
        xp, atoms = self.backend.xp, len(self.phases)
        by_parity = [each[own].astype(self.phases.dtype) for each in (field, field[::-1])]

        def block(some: slice) -> Array:
            phases = self.phases[:, some]
            found = []
            for part in self.parts:
                seen = part.harmonics[:, some] * by_parity[part.momentum % 2][some]
                if self._has_few_atoms:
                    found.append((_outer(phases, seen) @ part.radial[:, some].T).reshape(atoms, -1))
                else:
                    found.append(_outer(seen, part.radial[:, some]))
            return xp.concatenate(found, axis=1) if self._has_few_atoms else phases @ xp.concatenate(found).T

        return reduce(add, map(block, self._blocks))

    def add_to(self, by_parity: Array, amounts: Array) -> None:
        """The adjoint of `moments`. The even and the odd L go to the two rows (2, G), for `whole_field`."""
        xp, atoms = self.backend.xp, len(self.phases)
        amounts = amounts.astype(self.phases.dtype)
        for some in self._blocks:
            phases = self.phases[:, some]
            summed = None if self._has_few_atoms else amounts.T @ phases
            first = 0
            for part in self.parts:
                harmonics, radial = part.harmonics[:, some], part.radial[:, some]
                own = slice(first, first + len(harmonics) * len(radial))
                first = own.stop
                if summed is None:
                    shapes = amounts[:, own].reshape(-1, len(radial)) @ radial
                    by_harmonic = xp.einsum("amg,ag->mg", shapes.reshape(atoms, *harmonics.shape), phases)
                else:
                    by_harmonic = xp.einsum("mfg,fg->mg", summed[own].reshape(-1, *radial.shape), radial)
                by_parity[part.momentum % 2, some] += xp.einsum("mg,mg->g", by_harmonic, harmonics)


def _outer(first: Array, second: Array) -> Array:
    """All products of their rows."""
    return (first[:, None] * second).reshape(-1, second.shape[1])


def whole_field(by_parity: Array, team: Communicator, backend: Backend) -> Array:
    """From each rank's (..., 2, G) of `add_to`."""
    whole = backend.joined_over(team, by_parity)
    return whole[..., 0, :] + whole[..., 1, ::-1]


def projection(basis: PlaneWaveBasis, functions: Sequence[Multipoles], vector: Array) -> Array:
    """Σ |function⟩⟨function|field⟩, for each component of a vector."""
    backend, team = basis.backend, basis.k.team
    own = own_waves(basis)
    size = abs(vector).max() + 1e-300  # single precision has a narrow range
    fields = basis.by_component(vector / size)
    total = basis.xp.zeros((len(fields), 2, own.stop - own.start))
    for each, component in itertools.product(functions, range(len(fields))):
        moments = each.moments(fields[component], own)
        each.add_to(total[component], backend.summed_over(team, moments))
    return size * whole_field(total, team, backend).ravel()
