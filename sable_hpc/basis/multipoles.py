"""Functions f(|G|) Y_LM(Ĝ) exp(-iG·τ) about the atoms of one species, as the components of solvers' vectors.

The three factors are held apart, since their products would take many times the memory of the orbitals.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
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


def _moments(first: Array, second: Array, third: Array) -> Array:
    """Σ_G first_aG second_bG third_cG, as (a, b, c)."""
    if len(first) > len(third):
        return _moments(third, second, first).transpose(2, 1, 0)
    products = (first[:, None] * second).reshape(-1, second.shape[1])
    return (products @ third.T).reshape(len(first), len(second), len(third))


def _expanded(moments: Array, first: Array, second: Array, third: Array) -> Array:
    """Σ_abc moments_abc first_aG second_bG third_cG, as (G,)."""
    if len(first) > len(third):
        return _expanded(moments.transpose(2, 1, 0), third, second, first)
    shapes = (moments.reshape(-1, len(third)) @ third).reshape(len(first), *second.shape)
    shapes *= first[:, None]
    return (shapes.sum(axis=0) * second).sum(axis=0)


def own_waves(basis: PlaneWaveBasis) -> slice:
    """The fields' G that this rank works on, of those that its team divides."""
    team = basis.k.team
    return shares(len(basis.fields.m), team.size)[team.rank]


@dataclass(frozen=True)
class Multipoles:
    """At the G of `own_waves`. An odd L needs the phases at -G, so it meets the fields reversed instead."""

    backend: Backend
    phases: Array  # (atom, G): cos G·τ - sin G·τ
    parts: Sequence[Multipole]

    def in_single(self) -> "Multipoles":
        parts = [
            Multipole(each.momentum, each.harmonics.astype(np.float32), each.radial.astype(np.float32))
            for each in self.parts
        ]
        return replace(self, phases=self.phases.astype(np.float32), parts=parts)

    def _blocks(self, part: Multipole) -> list[slice]:
        """Of the G. The harmonics are multiplied out with the atoms or the f, whichever are fewer."""
        rows = len(part.harmonics) * min(len(self.phases), len(part.radial)) + len(self.phases)
        return self.backend.blocks(self.phases.shape[1], self.phases.itemsize * rows, shared=False)

    def moments(self, field: Array, own: slice) -> list[Array]:
        """This rank's share of Σ_G function_G field_G, as (atom, M, f) for each L."""
        by_parity = [each[own].astype(self.phases.dtype) for each in (field, field[::-1])]
        found = []
        for part in self.parts:
            seen = by_parity[part.momentum % 2]
            pieces = (
                _moments(self.phases[:, some], part.harmonics[:, some] * seen[some], part.radial[:, some])
                for some in self._blocks(part)
            )
            found.append(reduce(add, pieces))
        return found

    def add_to(self, by_parity: Array, amounts: Sequence[Array]) -> None:
        """The adjoint of `moments`. The even and the odd L go to the two rows (2, G), for `whole_field`."""
        for part, own in zip(self.parts, amounts, strict=True):
            own = own.astype(self.phases.dtype)
            for some in self._blocks(part):
                factors = self.phases[:, some], part.harmonics[:, some], part.radial[:, some]
                by_parity[part.momentum % 2, some] += _expanded(own, *factors)


def whole_field(by_parity: Array, team: Communicator, backend: Backend) -> Array:
    """From each rank's (..., 2, G) of `add_to`."""
    whole = backend.joined_over(team, by_parity)
    return whole[..., 0, :] + whole[..., 1, ::-1]


def projected(basis: PlaneWaveBasis, functions: Sequence[Multipoles], vector: Array) -> Array:
    """Σ |function⟩⟨function|field⟩, for each component of a vector."""
    backend, team = basis.backend, basis.k.team
    own = own_waves(basis)
    size = abs(vector).max() + 1e-300  # single precision has a narrow range
    fields = basis.by_component(vector / size)
    total = basis.xp.zeros((len(fields), 2, own.stop - own.start))
    for each, component in itertools.product(functions, range(len(fields))):
        moments = each.moments(fields[component], own)
        each.add_to(total[component], [backend.summed_over(team, part) for part in moments])
    return size * whole_field(total, team, backend).ravel()
