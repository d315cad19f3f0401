"""A whole embedding: the fragments, the path in ε, any balance of their electrons, and what is found."""

import itertools
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.solution import Solution
from sable_hpc.embedding.balance import BALANCED, Balance
from sable_hpc.embedding.findings import misplaced, record_of
from sable_hpc.embedding.options import EmbeddingOptions, plain
from sable_hpc.embedding.partition import Partition
from sable_hpc.embedding.problem import EmbeddingProblem
from sable_hpc.embedding.whole import Whole
from sable_hpc.errors import InputError
from sable_hpc.forward.fragment import Fragment
from sable_hpc.forward.fragments import Fragments
from sable_hpc.forward.model import Iterate
from sable_hpc.inversion.epsilon_rules import EPSILONS, Rules, choose_epsilon
from sable_hpc.inversion.path import PATH_SHARE, History, Path
from sable_hpc.inversion.prior import Prior
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.records.embedding import Embedding
from sable_hpc.records.errors import Scan
from sable_hpc.references.given import CalculatedDensity, as_reference
from sable_hpc.references.occupations import occupation_options
from sable_hpc.references.source import Reference
from sable_hpc.solvers.progress import Callback, log, part_of
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.mean_field import START_ACCURACY

# What ε may leave misplaced: of what the bare fragments misplace, and of all electrons. A smaller ε would buy
# little density, and would make the potential depend on the cut-off.
_OF_BARE, _OF_ALL = 0.04, 0.002
_TOLERANCE = 0.03  # of the last residual, over the distance
# Fragments far apart have almost no misfit, which then cannot be the yardstick: in electrons, and in X.
_NEGLIGIBLE, _LEAST_DISTANCE = 2e-3, 3e-4
_RULES = Rules(
    EPSILONS[4:17:2], tolerance=0.3, settled=5e-4, rise=1.5, rise_steps=1, patience=2, starts_fitted=True
)
_MOST_ROUNDS = 30  # toward one chemical potential

_NO_COMMON_ZERO = (
    "each fragment's Fermi level counts from the mean of its own electrostatic potential, which only in a "
    "large box is the vacuum level. So in a solid or a slab the charges depend on the cell"
)


def _partition_notes(partition: Partition, options: EmbeddingOptions) -> list[str]:
    system, named = partition.system, partition.by_spin[:-1]
    if options.one_chemical_potential:
        return [_NO_COMMON_ZERO] * (bool(system.atoms) and len(empty_spaces(system)) < 3)
    is_whole = np.abs(named - np.rint(named)).max() < 1e-6
    return [] if is_whole else ["a fragment has no whole numbers of electrons, which a wave function needs"]


class _Run:
    def __init__(
        self, reference: Reference, partition: Partition, whole: Whole, options: EmbeddingOptions
    ) -> None:
        self.reference, self.options, self.theory = reference, options, whole.of_fragments(options)
        self.basis = basis = reference.basis.with_group(partition.subgroup(reference.basis.group))
        basis.check_memory()
        density, self._scale = basis.vector(reference.components), reference.density.norm("X")
        self.problem = EmbeddingProblem.of(
            basis, density, Prior("none", basis.system.gamma, options.band_limited)
        )
        self._response = whole.response(basis, density, self._scale)
        self.tolerance = options.tolerance or _TOLERANCE
        self._floor = self.tolerance * _LEAST_DISTANCE / self._scale
        self.iterations = self._earlier_eigensolves = 0
        self._divide(partition)

    def _divide(self, partition: Partition) -> None:
        basis, self.partition = self.basis, partition
        guesses = partition.guesses(basis, self.reference.components)
        parts = [
            Fragment(own, self.theory, basis.symmetrised(basis.vector(guess)), self._scale, self._floor)
            for own, guess in zip(partition.bases(basis), guesses, strict=True)
        ]
        self.model = Fragments(basis, parts, self._response)
        self.maximiser = Maximiser(
            self.model, self.theory.temperature, self.tolerance, self.options.max_iterations
        )

    def _guesses(self) -> np.ndarray:
        return np.array([self.basis.backend.to_host(each.guess) for each in self.model.fragments])

    @property
    def eigensolves(self) -> int:
        return self._earlier_eigensolves + max(each.eigensolves for each in self.model.fragments)

    def _self_consistent(self, iterate: Iterate, share: float) -> Iterate:
        """Until its error is at most this share of its distance."""
        for _ in range(4):
            wanted = max(share * self.problem.distance(iterate) / self._scale, self._floor)
            if iterate.error > wanted:
                iterate = self.model.moved(iterate, 0.0, wanted / 2)
        return iterate

    def bare(self) -> float:
        """The misplaced share without a potential. The maximiser starts there."""
        found = self.model.ground_state(self.problem.guess(), self.theory.temperature, None, START_ACCURACY)
        found = self._self_consistent(found, 0.05)
        self.maximiser.start_from(found, math.inf)
        return misplaced(self.basis, found.density - self.problem.reference)

    def solve(self, bare: float, history: History, callback: Callback | None) -> tuple[Solution, Scan | None]:
        def fits_well(epsilon: float) -> bool:
            """The misfit is the Tikhonov term times the potential: ε's part, and the cut-off's."""
            problem = self.problem.at(epsilon)
            found, own = (
                path.potential_at(epsilon) - problem.fixed,
                problem.changed(high_g_penalty=None).tikhonov,
            )
            left, lasting = (misplaced(self.basis, each * found) for each in (own, problem.tikhonov - own))
            return left < max(
                min(_OF_BARE * bare, _OF_ALL), lasting, _NEGLIGIBLE / self.basis.system.electrons
            )

        rules, scan = replace(_RULES, fits_well=fits_well), None
        if self.options.band_limited:  # then no noise gets in, so a faster change is the potential's own
            rules = replace(rules, growth=math.inf)
        path = Path(self.maximiser, self.problem, rules, history, None, callback, wary=False)
        if self.options.epsilon == "auto":
            chosen = choose_epsilon(rules, path.step, None)
            assert chosen is not None
            (epsilon, scan), start = chosen, chosen[0]
        else:
            epsilon = start = self.options.epsilon
            for each in (each for each in rules.epsilons if each > epsilon):
                if path.step(each) is None:
                    break
                start = each
        path.return_to(start)
        last = path.keeping(part_of(callback, PATH_SHARE, 0.8))
        solution = self.maximiser.solve(self.problem.at(epsilon), last, final=False)
        self.iterations += path.iterations + solution.iterations
        return solution, scan

    def balanced(self, solution: Solution, callback: Callback | None) -> Solution:
        balance = Balance()
        for rounds in itertools.count(1):
            if (
                solution.failure
                or np.abs(flow := balance.flow(self.model.parts_of(solution.iterate))).max() < BALANCED
            ):
                break
            if rounds > _MOST_ROUNDS:
                return replace(
                    solution, failure="the fragments' Fermi levels did not meet: raise temperature"
                )
            partition = self.partition.with_counts(np.maximum(self.partition.by_spin + flow, 0))
            if self.basis.comm.rank == 0:
                counts = ", ".join(f"{each:.3f}" for each in partition.electrons)
                log.info(f"round {rounds} toward one chemical potential tries {counts} electrons")
            problem, memory = solution.problem, self.maximiser.memory(solution.iterate)
            self._earlier_eigensolves = self.eigensolves
            before = self._guesses()
            del solution
            self._divide(partition)
            memory["densities"] += self._guesses() - before
            self.maximiser.recall(memory, problem.epsilon)
            solution = self.maximiser.solve(problem, part_of(callback, 0.8, 0.8), final=False)
            self.iterations += solution.iterations
        return solution


def run_embedding(
    reference: Reference,
    partition: Partition,
    options: EmbeddingOptions,
    occupations: dict[str, Any],
    callback: Callback | None = None,
    history: History | None = None,
) -> Embedding:
    """`occupations` made the whole's density. `history` holds and keeps the steps in ε. Collective."""
    began, comm = time.perf_counter(), reference.basis.comm
    with reference.basis.working():
        whole = Whole.of(reference, occupations["temperature"], occupations["smearing"])
        partition = partition.with_moments(reference.basis, reference.components, options.moments)
        run = _Run(reference, partition, whole, options)
        without = run.bare()
        solution, scan = run.solve(without, history or History(), callback)
        if options.one_chemical_potential:
            solution = run.balanced(solution, callback)
        notes = [each.replace("part of v_ext here", "part of v_emb here") for each in reference.notes]
        notes += whole.notes + _partition_notes(run.partition, options)
        cost = {"iterations": run.iterations, "eigensolves": run.eigensolves}
        known = {
            "scan": scan,
            "misplaced_without": without,
            "one_chemical_potential": options.one_chemical_potential,
        }
        result = record_of(solution, reference, run.partition, notes, **known, **cost)
    for note in result.notes if comm.rank == 0 else ():
        log.warning(note, extra={"of_result": True})
    return replace(result, seconds=comm.max(time.perf_counter() - began))


def embed(calculation: Any, fragments: Any, callback: Callback | None, keywords: dict[str, Any]) -> Embedding:
    options = EmbeddingOptions.checked({key: plain(value) for key, value in keywords.items()})
    source = calculation if isinstance(calculation, GroundState) else getattr(calculation, "density", None)
    if not isinstance(source, GroundState | CalculatedDensity):
        raise InputError(
            "embed takes a ground state, or what read_calculation returns, "
            f"but not a {type(calculation).__name__}"
        )
    partition = Partition.of(calculation.basis.system, fragments, options, first=0)
    reference = (
        Reference.of(source) if isinstance(source, GroundState) else as_reference(calculation.basis, source)
    )
    return run_embedding(reference, partition, options, occupation_options(source), callback)
