"""An approximate inverse of A + c for solids, from the orbitals of a few k-points.

In single precision that response costs a small part of one iteration over the mesh, so conjugate gradients
can invert it.
"""

from functools import cached_property, reduce
from operator import add, iadd

import numpy as np

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.coarse_grid import EXACT, FOR_HAMILTONIAN, CoarseGrid
from sable_hpc.basis.projectors import Projectors
from sable_hpc.operators.state import State
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.known import KnownResponses
from sable_hpc.response.local_gas import LocalGas
from sable_hpc.response.sample import Sample, is_dear
from sable_hpc.response.soft_cores import SoftCores
from sable_hpc.response.stiff_charges import StiffCharges, on_site_responses
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import magnitude, scaled_sum
from sable_hpc.terms.term import Action

_REDUCTION = 0.15  # of the residual in one solve; the model is no better than this
_MAX_STEPS = 40
# Many past products spare most steps in a small cell, whose hard directions are few. In a large cell they
# would outgrow the orbitals and still be too few.
_MEMORY, _LARGE_MEMORY, _SMALL_CELL = 24, 160, 50_000  # pairs; pairs; components of a vector
_REACHES = (FOR_HAMILTONIAN, 1.6)  # of the grids that may serve in place of the exact one
_THIN = 0.3  # of the mean density, which is about what an ultrasoft atom's smooth one has at its core


class SampledResponse:
    def __init__(self, state: State) -> None:
        self.basis = basis = state.hamiltonian.basis
        samples = (Sample(state, spin) for spin in range(basis.k.spins))
        self._samples = [each for each in samples if not each.is_idle]
        self._grid: CoarseGrid | None = None
        self._gas = LocalGas(state)
        self._cores: SoftCores | None = None
        self._rough: tuple[Array, Action] | None = None  # the last c, and the gas's inverse for it
        pairs = _LARGE_MEMORY if len(basis.g_squared) <= _SMALL_CELL else _MEMORY
        self._known = KnownResponses(basis, pairs, dependent=1e-4, kind="float32")

    def apply(self, potential: Array) -> Array:
        """To a potential of a moderate size, since single precision has a narrow range."""
        return self.basis.symmetrised(self._unsymmetrised(potential))

    def _move_to(self, reach: float) -> CoarseGrid:
        if self._grid is None or self._grid.reach != reach:
            self._grid = CoarseGrid.of(self.basis, reach)
            for sample in self._samples:
                sample.move_to(self._grid)
        return self._grid

    def _unsymmetrised(self, potential: Array) -> Array:
        basis = self.basis
        grid = self._grid or self._move_to(EXACT)
        fields = basis.spin.potentials(basis.by_component(potential))
        values = grid.values(fields)
        coupling = None
        if basis.system.is_augmented:
            coupling = Projectors.of(basis).blocks(Augmentation.of(basis, single=True).integrals(fields))
        answers = [sample.apply(values, coupling) for sample in self._samples]
        occupancies = [own for _, own in answers]
        on_grid = reduce(
            iadd, [change for change, _ in answers] or [basis.xp.zeros(values.shape, dtype=np.float32)]
        )
        total = grid.fields(on_grid)
        if coupling is not None and occupancies:
            both = [reduce(add, by_spin) for by_spin in zip(*occupancies, strict=True)]
            total += Augmentation.of(basis, single=True).density(both)
        return basis.k.sum_of_shares(total.ravel())

    @cached_property
    def _on_site_responses(self) -> list[list[Array]]:
        """Of each species and L, for all spins together. Collective."""
        basis = self.basis
        by_sample = [sample.on_site() for sample in self._samples]
        found = []
        for place, charges in enumerate(Augmentation.of(basis).charges):
            totals = [basis.xp.zeros((len(part.radial),) * 2) for part in charges.multipoles.parts]
            for own in by_sample:
                for total, response in zip(totals, on_site_responses(charges, *own[place]), strict=True):
                    total += response
            found.append([basis.k.sum_of_shares(total) for total in totals])
        return found

    def _rough_inverse(self, tikhonov: Array) -> Action:
        inverse = self._gas.inverse(tikhonov, self._grid)
        if not self.basis.system.is_augmented:
            return inverse
        diagonal = _THIN * self._gas.response + tikhonov
        inverse = StiffCharges(self.basis, self._on_site_responses, diagonal).around(inverse)
        self._cores = self._cores or SoftCores(self.basis, self._unsymmetrised, diagonal)
        return self._cores.added_to(inverse, tikhonov, diagonal)

    def inverse(self, tikhonov: Array) -> Action:
        if self._rough is None or self._rough[0] is not tikhonov:
            needed = self._gas.reach(tikhonov) if is_dear(self.basis) else EXACT
            self._move_to(next((reach for reach in _REACHES if reach >= needed), EXACT))
            self._rough = tikhonov, self._rough_inverse(tikhonov)
        rough = self._rough[1]

        def product(direction: Array) -> Array:
            response = self.apply(direction)
            self._known.add(direction, response)
            return scaled_sum(response, tikhonov, direction)

        def solve(right: Array) -> Array:
            inverse = self._known.improve(rough, tikhonov)
            size = magnitude(right, xp=self.basis.xp)
            found = conjugate_gradients(
                self.basis, product, inverse, right / size, None, _REDUCTION, _MAX_STEPS
            )
            return size * found.solution

        return solve
