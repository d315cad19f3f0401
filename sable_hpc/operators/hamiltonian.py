"""H as a sum: a local potential, and the operators of a model's terms."""

from collections.abc import Mapping
from functools import cached_property
from operator import iadd

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.layout import LargeLayout, Layout
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.operators.local_potential import LocalPotential
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.low_rank import LowRank, combination, share_vectors
from sable_hpc.terms.term import Action, Blocks, Operator

EVERY_K = slice(None)
_REAL = {"kinetic", "non_local", "one_centre"}  # the operators that are known to keep real orbitals real


class Hamiltonian:
    """With augmentation the potential adds ∫ v Q_ij to D, and the solvers see S^-½ H S^-½."""

    def __init__(self, basis: PlaneWaveBasis, potential: Array, operators: Mapping[str, Operator]) -> None:
        self.basis, self.potential, self.operators = basis, potential, operators
        self._projectors = Projectors.of(basis) if basis.system.is_augmented else None

    @classmethod
    def of_potential(cls, basis: PlaneWaveBasis, potential: Array) -> "Hamiltonian":
        """The operator of a change δv alone, which is the adjoint of taking the orbitals' density."""
        return cls(basis, potential, {})

    def with_operator(self, name: str, operator: Operator | None) -> "Hamiltonian":
        """With another operator for one term, or with none."""
        changed = {**self.operators, name: operator}
        other = Hamiltonian(self.basis, self.potential, {key: each for key, each in changed.items() if each})
        other._local = self._local
        return other

    @property
    def exchange(self) -> LowRank | None:
        found = self.operators.get("exchange")
        return found if isinstance(found, LowRank) else None

    @cached_property
    def _local(self) -> LocalPotential:
        return LocalPotential(self.basis, self.potential)

    @cached_property
    def _non_local(self) -> list[Operator]:
        """All that act through the atoms' projectors are joined into one."""
        basis, operators = self.basis, list(self.operators.values())
        if self._projectors is None:
            return operators
        by_spin = basis.spin_signs[: basis.channels] @ basis.by_channel(self.potential)
        coupling = self._projectors.whole_matrix(Augmentation.of(basis).integrals(by_spin))
        own = LowRank(basis, self._projectors.vectors, coupling)
        joined = [own, *(each for each in operators if share_vectors([own, each]))]
        others = [each for each in operators if not share_vectors([own, each])]
        return [combination(joined, basis.xp.ones(len(joined))), *others]

    def action(self, ks: slice = EVERY_K, single: bool = False, coarse: bool = False) -> Action:
        """H on orbitals (k, band, G) that belong to the local blocks `ks`."""
        local = self._local.action(ks, single, coarse)
        others = [operator.action(ks, single) for operator in self._non_local]

        def apply(orbitals: Array) -> Array:
            self.basis.applications.add(orbitals.shape[0] * orbitals.shape[1] * bool(self.operators))
            result = local(orbitals)
            for action in others:
                result += action(orbitals)
            return result

        return self._on_solvers_orbitals(apply, ks, single)

    def _on_solvers_orbitals(self, action: Action, ks: slice, single: bool) -> Action:
        if self._projectors is None:
            return action
        inverse_root = self._projectors.overlap_power(-0.5, ks, "complex64" if single else "complex128")
        return lambda orbitals: inverse_root(action(inverse_root(orbitals)))

    def coarse_error(self, layout: Layout, rows: Array) -> Array:
        """What the coarse grid misses of H on rows in a layout."""
        exact, rough = (self._local.action(layout.ks, True, coarse) for coarse in (False, True))
        missed = self._on_solvers_orbitals(lambda each: exact(each) - rough(each), layout.ks, True)
        return layout.by_bands(lambda orbitals, _: missed(orbitals), rows, in_pairs=True)

    def layout(self, ks: slice) -> Layout:
        if not self.basis.settings.has_large_blocks or ks.stop - ks.start != 1:
            return Layout(self.basis, ks)
        return LargeLayout(self.basis, ks, real=self.operators.keys() <= _REAL)

    def action_in(self, layout: Layout, single: bool = False, coarse: bool = False) -> Action:
        """H on rows in a layout."""
        shared = self.operators.get("non_local")
        if isinstance(layout, LargeLayout) and isinstance(shared, LowRank) and shared.in_layout is not None:
            rest = self._without_projectors.action_in(layout, single, coarse)
            projectors = shared.shared_action(layout, single)
            return lambda rows: iadd(rest(rows), projectors(rows))
        whole = self.action(layout.ks, single, coarse)
        return lambda rows: layout.by_bands(lambda orbitals, _: whole(orbitals), rows, in_pairs=True)

    @cached_property
    def _without_projectors(self) -> "Hamiltonian":
        return self.with_operator("non_local", None)

    def apply(self, orbitals: Array) -> Array:
        """H on orbitals of all local blocks."""
        backend = self.basis.backend
        blocks = backend.blocks(len(orbitals), 16 * orbitals.shape[1] * self.basis.orbital_fft.points)
        return backend.join(lambda ks: self.action(ks)(orbitals[ks]), blocks)

    def matrices(self, count: int, ks: Blocks) -> Array:
        """H itself, without S^-½, between the `count` lowest plane waves, (k, count, count)."""
        basis, waves = self.basis, self.basis.low_block(count)[0]
        result = sum(
            (operator.matrices(waves, ks) for operator in self._non_local), self._local.matrices(count, ks)
        )
        if basis.mask is None:
            return result
        # Those past the cut lie far above.
        inside = basis.mask[ks][:, waves][:, None, :]
        return result * inside * inside.swapaxes(1, 2) + 10 * self.size * ~inside * basis.xp.eye(count)

    def diagonal(self, ks: slice) -> Array:
        """The diagonal of the kinetic and local parts, (k, G), for a potential of one spin."""
        return self.basis.kinetic[ks] + self.potential[self.basis.fields.origin]

    @cached_property
    def size(self) -> float:
        """A bound on the local part's norm, which sets the scale of round-off."""
        return self.basis.e_cut + float(self.basis.xp.abs(self.potential).sum())
