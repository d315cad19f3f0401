"""Operators of low rank, and linear combinations of operators."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sable_hpc.basis.layout import LargeLayout
from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.terms.term import Action, Blocks, Operator

# ξ of some blocks, as (k, p, G), in the named precision; with a third argument, at those waves alone.
Vectors = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class LowRank:
    """Σ_pq |ξ_p⟩ D_pq ⟨ξ_q|."""

    basis: PlaneWaveBasis
    vectors: Vectors
    coupling: Array  # D: its real diagonal (p,); or whole, (1 or spin, p, p)
    exact: Action | None = None  # what it stands for, if it is a compression
    # ξ in pieces, as a large block holds its orbitals
    in_layout: Callable[[LargeLayout, bool], Iterator[Array]] | None = None

    @classmethod
    def of(
        cls, basis: PlaneWaveBasis, vectors: Array, coupling: Array, exact: Action | None = None
    ) -> "LowRank":
        return cls(
            basis,
            lambda ks, kind, waves=slice(None): vectors[ks][:, :, waves].astype(kind, copy=False),
            coupling,
            exact,
        )

    def _coupled(self, ks: Blocks, kind: str) -> Action:
        coupling = self.coupling.astype(kind)
        if coupling.ndim == 1:
            return coupling.__mul__
        own = coupling if len(coupling) == 1 else coupling[self.basis.k.spin[ks]]
        return lambda projections: projections @ own

    def action(self, ks: Blocks, single: bool = False) -> Action:
        kind = "complex64" if single else "complex128"
        vectors, coupled = self.vectors(ks, kind), self._coupled(ks, kind)
        return lambda orbitals: coupled(overlap(orbitals.astype(kind, copy=False), vectors)) @ vectors

    def shared_action(self, layout: LargeLayout, single: bool) -> Action:
        """On a large block's rows, where they lie, so that a rank needs only its own share of each ξ."""
        assert self.in_layout is not None
        # A solve needs double precision once, so those pieces are made as they are used, and not held.
        pieces, held = partial(self.in_layout, layout, single), None
        if single:
            held = list(pieces())

        def apply(rows: Array) -> Array:
            rows = in_single(rows) if single else rows
            result, first = layout.xp.zeros_like(rows), 0
            for vectors in held or pieces():
                coupling = self.coupling[first : first + vectors.shape[1]].astype(vectors.dtype)
                result += layout.combine(coupling * layout.overlap(rows, vectors), vectors)
                first += len(coupling)
            return result

        return apply

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        low = self.vectors(ks, "complex128", waves)
        return self._coupled(ks, "complex128")(low.swapaxes(1, 2)) @ low.conj()


@dataclass(frozen=True)
class _Sum:
    operators: Sequence[Operator]
    weights: Array

    def action(self, ks: Blocks, single: bool = False) -> Action:
        actions = [operator.action(ks, single) for operator in self.operators]
        return lambda orbitals: sum(
            (self.weights[i] * each(orbitals) for i, each in enumerate(actions)), 0 * orbitals
        )

    def matrices(self, waves: Array, ks: Blocks) -> Any:
        return sum(self.weights[i] * each.matrices(waves, ks) for i, each in enumerate(self.operators))


def share_vectors(operators: Sequence[Operator]) -> bool:
    """Whether they differ only in a whole matrix D, so that any sum of them costs what one does."""
    low = [each for each in operators if isinstance(each, LowRank) and each.coupling.ndim == 3]
    return len(low) == len(operators) and all(each.vectors == low[0].vectors for each in low)


def combination(operators: Sequence[Any], weights: Array) -> Operator:
    """Σ weights_i operators_i."""
    first = operators[0]
    if share_vectors(operators):
        return replace(first, coupling=sum(weights[i] * each.coupling for i, each in enumerate(operators)))
    if not all(isinstance(each, LowRank) and each.coupling.ndim == 1 for each in operators):
        return _Sum(operators, weights)
    join = first.basis.xp.concatenate
    vectors = join([each.vectors(slice(None), "complex128") for each in operators], axis=1)
    return LowRank.of(
        first.basis, vectors, join([weights[i] * each.coupling for i, each in enumerate(operators)])
    )
