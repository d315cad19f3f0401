"""H as a sum: a local potential, and the operators of a model's terms."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from operator import iadd

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import OverlapOperator, root_of_overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.operators.local_potential import LocalPotential
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import fused
from sable_hpc.terms.kinetic import Kinetic
from sable_hpc.terms.low_rank import LowRank, acts_on_atoms, combination
from sable_hpc.terms.term import Action, Blocks, Operator


@fused
def _add_diagonal(result: Array, kinetic: Array, energies: Array, rows: Array) -> None:
    result += (kinetic - energies) * rows


class Hamiltonian:
    """With augmentation the potential adds ∫ v Q_ij to D, and the solvers see S^-½ H S^-½."""

    def __init__(self, basis: PlaneWaveBasis, potential: Array, operators: Mapping[str, Operator]) -> None:
        self.basis = basis
        self.potential = potential
        self.operators = operators
        self.is_real = all(each.is_real for each in operators.values())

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
        basis = self.basis
        operators = list(self.operators.values())
        if not basis.system.is_augmented:
            return operators
        projectors = Projectors.of(basis)
        integrals = Augmentation.of(basis).integrals(
            basis.spin.potentials(basis.by_component(self.potential))
        )
        joined = [LowRank(basis, projectors, projectors.blocks(integrals)), *filter(acts_on_atoms, operators)]
        others = [each for each in operators if not acts_on_atoms(each)]
        return [combination(joined, basis.xp.ones(len(joined))), *others]

    def _local_action(self, layout: Layout, single: bool, coarse: bool) -> Action:
        whole = self._local.action(layout.ks, single, coarse)
        return lambda rows: layout.by_bands(lambda orbitals, _: whole(orbitals), rows, in_pairs=True)

    def _sum_of(self, actions: list[Action]) -> Action:
        def apply(rows: Array) -> Array:
            if self.operators and not self.basis.k.team.rank:
                self.basis.applications.add(rows.shape[0] * rows.shape[1])
            return reduce(iadd, (action(rows) for action in actions))

        return apply

    def action(self, layout: Layout, single: bool = False) -> Action:
        """H on rows (k, band, G) in a layout. They may be real only if it `is_real`."""
        others = [operator.action(layout, single) for operator in self._non_local]
        whole = self._sum_of([self._local_action(layout, single, coarse=False), *others])
        return self._on_solvers_orbitals(whole, layout, single)

    def shifted_action(self, layout: Layout, single: bool, coarse: bool) -> Callable[[Array, Array], Array]:
        """H - e S on ψ, and not on the solvers' orbitals, for rows (k, band, G) and energies (k, band, 1)."""
        kinetic = self.operators["kinetic"]
        assert isinstance(kinetic, Kinetic)
        operators = [each for each in self._non_local if each is not kinetic]
        on_atoms = None
        if self.basis.system.is_augmented:
            joined, *operators = operators
            assert isinstance(joined, LowRank)
            on_atoms = joined.shifted_action(layout, single, OverlapOperator.of(self.basis).charges)
        others = [operator.action(layout, single) for operator in operators]
        rest = self._sum_of([self._local_action(layout, single, coarse), *others])
        diagonal = kinetic.diagonal(layout, single)

        def apply(rows: Array, energies: Array) -> Array:
            result = rest(rows)
            _add_diagonal(result, diagonal, energies, rows)
            return result if on_atoms is None else iadd(result, on_atoms(rows, energies))

        return apply

    def _on_solvers_orbitals(self, action: Action, layout: Layout, single: bool) -> Action:
        inverse_root = root_of_overlap(-0.5, layout, single)
        return lambda rows: inverse_root(action(inverse_root(rows)))

    def coarse_error(self, layout: Layout, rows: Array) -> Array:
        """What the coarse grid misses of H on rows in a layout."""
        exact = self._local_action(layout, single=True, coarse=False)
        rough = self._local_action(layout, single=True, coarse=True)
        return self._on_solvers_orbitals(lambda each: exact(each) - rough(each), layout, True)(rows)

    def suited(self, rows: Array) -> Array:
        """Rows that `action` can take."""
        return rows if self.is_real else rows.astype(complex, copy=False)

    def apply(self, orbitals: Orbitals, single: bool = False) -> Orbitals:
        band_bytes = 16 * self.basis.orbital_fft.points
        return orbitals.by_blocks(
            lambda layout, rows: self.action(layout, single)(self.suited(rows)), band_bytes
        )

    def non_local_matrices(self, psi: Orbitals, energies: Array) -> Array:
        """Of all in H - ε S that depends on k, between orbitals ψ; `energies` has the ε of each pair."""
        basis = self.basis

        def between(operators: list[Operator]) -> Array:
            def apply(layout: Layout, rows: Array) -> Array:
                return reduce(iadd, (each.action(layout)(rows) for each in operators))

            return psi.by_blocks(apply, 16 * basis.size).overlap(psi)

        if not basis.system.is_augmented:
            return between(self._non_local)
        charges = LowRank(basis, Projectors.of(basis), OverlapOperator.of(basis).charges)
        return between(self._non_local) - energies * between([charges])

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
