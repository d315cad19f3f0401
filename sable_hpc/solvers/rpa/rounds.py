"""RPA's potential, made self-consistent.

Each round finds the potential less a baseline on the response's mesh. That is held fixed while the density
becomes self-consistent on the basis's own mesh, and Pulay's method mixes the rounds.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spread import Spread
from sable_hpc.model.functionals import LDA
from sable_hpc.operators.model import Model
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback, Progress, Step
from sable_hpc.solvers.results import GroundState, gap_within_spins
from sable_hpc.solvers.rpa.ledger import Ledger
from sable_hpc.solvers.rpa.plan import POTENTIAL_ORDER, Cost, Counts, Plan, Resolution, Sum, on_mesh
from sable_hpc.solvers.rpa.potential import OnMesh
from sable_hpc.solvers.rpa.screening import Pairing
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.solvers.scf.mixing import pulay_weights
from sable_hpc.terms.term import Electrons, Part, Term, Weights

_SCF_ITERATIONS = 300
_LEFT_BY_LAST_ROUND = 0.2  # of its change. The next round of a solid makes a tenth of it, or less.
_USUAL_ROUNDS = {True: 2, False: 5}  # with atoms, and without


class _Fixed(Term):
    """The potential beyond the baseline."""

    name, is_physical = "fixed", False

    def __init__(self, basis: PlaneWaveBasis, potential: Array) -> None:
        super().__init__(basis)
        self._potential = potential

    def evaluate(self, electrons: Electrons) -> Part:
        return Part(self.basis.pair(self._potential, electrons.density), self._potential)


def settled(basis: PlaneWaveBasis, beyond: Array, density: Array | None, tolerance: float) -> GroundState:
    """The ground state of the baseline with a fixed potential `beyond` it, from about this density."""
    field = MeanField(
        basis, Weights(lambda_x=0.0, gamma=basis.system.gamma), functional=LDA if basis.system.atoms else None
    )
    field.model = Model(basis, [*field.model.terms, _Fixed(basis, beyond)])
    solver, progress = SelfConsistency(field, "diis"), Progress("diis", _SCF_ITERATIONS, None)
    is_stationary = solver.run(field.initial(density), tolerance, progress, cold=density is None)
    state, has_levels, _ = solver.canonical()
    failure = None if is_stationary and has_levels else "its density did not become self-consistent"
    found = solver.result(state, progress.iterations, failure)
    return replace(
        found, method="rpa", functional=None, lambda_x=1.0, gap=gap_within_spins(basis, found.bands)
    )


def label(resolution: Resolution) -> str:
    return f"{'x'.join(map(str, resolution[0]))} at {resolution[1]:g}"


def combined(terms: Sum, values: dict[Resolution, np.ndarray]) -> np.ndarray:
    return np.sum([factor * values[each] for each, factor in terms.items()], axis=0)


class Rounds:
    """From a `state`, which is a stopped run's if it has a ledger, or else that of the potential `beyond`.

    `values` has the last of each resolution, as (2, 1 + G) for exchange and correlation: the energy beyond
    the baseline's less the potential's own, which is stationary; and then the potential. It is collective.
    """

    def __init__(
        self,
        state: GroundState,
        beyond: Array,
        plan: Plan,
        remainder: bool,
        tolerance: float,
        callback: Callback | None,
    ) -> None:
        self.basis, self.state, self.plan = state.basis, state, plan
        self.remainder, self.tolerance, self._callback = remainder, tolerance, callback
        self.ledger = Ledger(state.ledger, self._report)
        self.ledger.once("round 0/input", lambda: self.basis.backend.to_host(beyond))
        self.pairings = {mesh: Pairing(on_mesh(self.basis, mesh)) for mesh in dict(plan.every)}
        self.costs = {each: Cost.of(self.pairings[each[0]], each[1], state.gap) for each in plan.every}
        self.operations = plan.operations(self.costs, _USUAL_ROUNDS[bool(self.basis.system.atoms)])
        self.values: dict[Resolution, np.ndarray] = {}
        self.compared: dict[Resolution, np.ndarray] = {}  # all of one round, for their differences
        self.count, self.residual, self.change = 0, np.inf, 0 * self.ledger.entries["round 0/input"]
        self._spent, self._present, self._iteration = 0.0, 0.0, 0

    def _report(self, share: float) -> None:
        def snapshot() -> GroundState:
            return replace(
                self.state, converged=False, failure="it was stopped", ledger=dict(self.ledger.entries)
            )

        if self._callback is not None:
            done = min(0.99, (self._spent + share * self._present) / self.operations)
            self._callback(Step("rpa", self._iteration, self.residual, done, snapshot))

    def vector(self, name: str) -> Array:
        return self.basis.vector(getattr(self.state, f"{name}_components").on(self.basis.fields))

    def each(
        self,
        stage: str,
        resolutions: Iterable[Resolution],
        work: Callable[[OnMesh, float, str], np.ndarray],
        with_derivative: bool,
    ) -> dict[Resolution, np.ndarray]:
        """What `work` makes of the state at each resolution, unless the ledger has it."""
        found, on = {}, dict[Counts, OnMesh]()
        self._iteration = self.count + with_derivative
        for mesh, cut in resolutions:
            if mesh not in on:  # which frees the last one's states
                on = {mesh: OnMesh(self.pairings[mesh], self.vector("v_local"), self.tolerance)}
            cost, name = self.costs[mesh, cut], f"{stage}/{label((mesh, cut))}"
            self._present = cost.energy + cost.derivative if with_derivative else cost.self_energy
            found[mesh, cut] = self.ledger.once(name, partial(work, on[mesh], cut, name))
            self._spent += self._present
        return found

    def _potentials(self, on: OnMesh, cut: float, name: str) -> np.ndarray:
        basis, found = self.basis, on.beyond_baseline(cut, self.remainder, self.ledger, name)
        potentials = basis.k.broadcast(basis.symmetrised(basis.backend.to_device(found[:, 1:].copy())))
        own = basis.backend.to_host(potentials @ self.vector("density")) * basis.system.cell.volume
        return np.c_[found[:, 0] - own, basis.backend.to_host(potentials)]

    def _advance(self, beyond: np.ndarray) -> None:
        """To the state of this input, unless a stopped run has come further."""
        self.count += 1

        def solve() -> np.ndarray:
            potential = self.basis.backend.to_device(beyond)
            self.state = settled(self.basis, potential, self.vector("density"), 1e-3 * self.tolerance)
            return beyond

        self.ledger.once(f"round {self.count}/input", solve)

    @property
    def beyond(self) -> np.ndarray:
        """The potential beyond the baseline that the state has."""
        return self.ledger.entries[f"round {self.count}/input"]

    def _mixed(self, outputs: list[np.ndarray], changes: list[np.ndarray]) -> np.ndarray:
        basis, to_device = self.basis, self.basis.backend.to_device
        roots = basis.xp.sqrt(basis.xp.maximum(basis.on_grid(self.vector("density"))[0], 0))
        values = basis.backend.to_host(basis.on_grid(to_device(np.array(changes))) * roots).reshape(
            len(changes), -1
        )
        return basis.comm.broadcast(pulay_weights(np, values @ values.T)) @ np.array(outputs)

    def run(self, limit: int) -> bool:
        """Whether a round changed the potential by less than the tolerance."""
        plan, changes = self.plan, []
        outputs: list[np.ndarray] = []
        if plan.start is not None:
            first = self.each("round 0", [plan.start], self._potentials, True)[plan.start]
            self._advance(first[:, 1:].sum(axis=0))
        for _ in range(limit):
            stage, wanted = f"round {self.count}", [plan.main] if outputs else plan.resolutions
            self.values |= self.each(stage, wanted, self._potentials, True)
            self.compared = self.compared or dict(self.values)
            outputs.append(combined(plan.value, self.values)[:, 1:].sum(axis=0))
            self.change = outputs[-1] - self.beyond
            changes.append(self.change)
            self.residual = float(self.ledger.once(f"{stage}/residual", self._size_of_change)[0])
            is_done = self.residual <= self.tolerance
            self._advance(outputs[-1] if is_done else self._mixed(outputs, changes))
            if is_done:
                return True
        return False

    def half_widths(
        self, values: dict[Resolution, np.ndarray], order: float = POTENTIAL_ORDER
    ) -> dict[str, np.ndarray]:
        """What the cut-off and the mesh leave of some `values`."""
        return {name: combined(terms, values) for name, terms in self.plan.errors(order).items()}

    def potential_errors(self) -> dict[str, np.ndarray]:
        """Changes of v_xc, each as large as one part's half-width."""
        found = {name: each[:, 1:].sum(axis=0) for name, each in self.half_widths(self.compared).items()}
        return found | {"solver": _LEFT_BY_LAST_ROUND * self.change}

    def _size_of_change(self) -> np.ndarray:
        return np.array(
            [Spread(self.basis, self.vector("density"))(self.basis.backend.to_device(self.change))]
        )
