"""Operators of low rank, and linear combinations of operators."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, iadd
from typing import Any, Protocol

from sable_hpc.basis.atom_blocks import AtomBlocks, Coupled
from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, complex_type, dagger, in_single
from sable_hpc.runtime.comm import shares
from sable_hpc.terms.term import Action, Blocks, OnOrbitals, Operator


class Vectors(Protocol):
    """The ξ of an operator of low rank, in pieces (k, p, G)."""

    def in_layout(self, layout: Layout, single: bool) -> Iterable[Array]: ...

    def at_waves(self, ks: Blocks, waves: Array | slice) -> Iterable[Array]: ...


@dataclass(frozen=True, eq=False)
class GivenVectors:
    """Shared among the ranks as orbitals are."""

    orbitals: Orbitals

    def in_layout(self, layout: Layout, single: bool) -> Iterable[Array]:
        rows = self.orbitals.rows_in(layout)
        return [in_single(rows) if single else rows]

    def at_waves(self, ks: Blocks, waves: Array | slice) -> Iterable[Array]:
        layout = self.orbitals.layout
        own = layout.to_own_bands(self.orbitals.rows)[ks][:, :, waves]
        return [layout.backend.joined_over(layout.basis.k.team, own.swapaxes(1, 2)).swapaxes(1, 2)]


def _through(layout: Layout, pieces: Iterable[Array]) -> Callable[[Coupled, Array], Array]:
    """Σ |piece⟩ D ⟨piece|rows⟩, in one pass over the pieces, which may be made as they are used."""
    held = [layout.overlap_with(piece) for piece in pieces] if isinstance(pieces, list) else None

    def apply(coupled: Coupled, rows: Array) -> Array:
        total = None
        first = 0
        for place, piece in enumerate(pieces):
            projections = layout.overlap(rows, piece) if held is None else held[place](rows)
            part = layout.combine(coupled(projections, first), piece)
            total = part if total is None else iadd(total, part)
            first += piece.shape[1]
        assert total is not None
        return total

    return apply


@dataclass(frozen=True, eq=False)
class LowRank:
    """Σ_pq |ξ_p⟩ D_pq ⟨ξ_q|."""

    basis: PlaneWaveBasis
    vectors: Vectors
    coupling: Array | AtomBlocks  # D: its real diagonal (p,), or its blocks
    exact: OnOrbitals | None = None  # what it stands for, if it is a compression

    @property
    def is_real(self) -> bool:
        return not isinstance(self.vectors, GivenVectors)

    def coupled(self, ks: Blocks, kind: str) -> Coupled:
        if isinstance(self.coupling, AtomBlocks):
            return self.coupling.acting(self.basis.k.spin[ks], kind)
        diagonal = self.coupling.astype(kind)
        if isinstance(self.vectors, GivenVectors) or not self.basis.settings.has_large_blocks:
            return lambda projections, _: projections * diagonal  # they come in one piece
        return lambda projections, first: projections * diagonal[first : first + projections.shape[2]]

    def _coupled_in(self, layout: Layout, single: bool) -> Coupled:
        real_kind = "float32" if single else "float64"
        return self.coupled(layout.ks, complex_type(single) if layout.real_waves is None else real_kind)

    def action(self, layout: Layout, single: bool = False) -> Action:
        through = _through(layout, self.vectors.in_layout(layout, single))
        coupled = self._coupled_in(layout, single)
        return lambda rows: through(coupled, in_single(rows) if single else rows)

    def shifted_action(
        self, layout: Layout, single: bool, charges: AtomBlocks
    ) -> Callable[[Array, Array], Array]:
        """With D - e q, for rows (k, band, G) and their energies (k, band, 1)."""
        through = _through(layout, self.vectors.in_layout(layout, single))
        own = self._coupled_in(layout, single)
        overlap = replace(self, coupling=charges)._coupled_in(layout, single)

        def apply(rows: Array, energies: Array) -> Array:
            def coupled(projections: Array, first: int) -> Array:
                return own(projections, first) - energies * overlap(projections, first)

            return through(coupled, rows)

        return apply

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        """A team divides the rows, so its ranks must ask together."""
        team = self.basis.k.team
        own = shares(len(waves), team.size)[team.rank]
        coupled = self.coupled(ks, "complex128")
        total: Any = 0
        first = 0
        for piece in self.vectors.at_waves(ks, waves):
            total = total + (coupled(dagger(piece[:, :, own]), first) @ piece).conj()
            first += piece.shape[1]
        return self.basis.backend.joined_over(team, total.swapaxes(1, 2)).swapaxes(1, 2)


@dataclass(frozen=True)
class _Sum:
    operators: Sequence[Operator]
    weights: Array

    @property
    def is_real(self) -> bool:
        return all(each.is_real for each in self.operators)

    def action(self, layout: Layout, single: bool = False) -> Action:
        actions = [operator.action(layout, single) for operator in self.operators]
        return lambda rows: sum((self.weights[i] * each(rows) for i, each in enumerate(actions)), 0 * rows)

    def matrices(self, waves: Array, ks: Blocks) -> Any:
        return sum(self.weights[i] * each.matrices(waves, ks) for i, each in enumerate(self.operators))


def acts_on_atoms(operator: Operator | None) -> bool:
    """Whether it is a D between the atoms' projectors, so that any sum of such costs what one does."""
    return isinstance(operator, LowRank) and isinstance(operator.coupling, AtomBlocks)


def combination(operators: Sequence[Any], weights: Array) -> Operator:
    """Σ weights_i operators_i."""
    first = operators[0]
    if hasattr(first, "combination"):  # a kind whose sums are of the same kind
        return first.combination(operators, weights)
    if not all(isinstance(each, LowRank) for each in operators):
        return _Sum(operators, weights)
    couplings = [each.coupling * weights[i] for i, each in enumerate(operators)]
    if all(map(acts_on_atoms, operators)):
        return replace(first, coupling=reduce(add, couplings))
    if not all(isinstance(each.vectors, GivenVectors) for each in operators):
        return _Sum(operators, weights)
    join = first.basis.xp.concatenate
    vectors = first.vectors.orbitals.like(join([each.vectors.orbitals.rows for each in operators], axis=1))
    return LowRank(first.basis, GivenVectors(vectors), join(couplings))
