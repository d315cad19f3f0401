"""The continuation in ε behind an automatic choice. Its steps are kept, so that a stopped run goes on."""

import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from sable_hpc.basis.spread import Spread
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.solution import Solution
from sable_hpc.errors import Stopped
from sable_hpc.forward.model import Iterate
from sable_hpc.inversion.epsilon_rules import PathStep, Rules, choose_epsilon, rules_for
from sable_hpc.inversion.prior import Prior
from sable_hpc.records.errors import Scan
from sable_hpc.references.source import Reference
from sable_hpc.response.cut_off import oscillations
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback, Step, part_of

_UNFINISHED = "unfinished_"
_SAVING_INTERVAL = 5.0  # seconds
PATH_SHARE = 0.6  # of a run's time, about; the solve at the chosen ε takes the rest


@dataclass
class History:
    """What a path has done, as plain arrays; `save` is called after each new step."""

    arrays: dict[str, Any] = field(default_factory=dict)
    save: Callable[[dict[str, Any]], None] | None = None

    @property
    def band_limited(self) -> bool:
        return bool(self.arrays.get("band_limited", False))


def _share(epsilon: float) -> float:
    """Of the run, that is done on reaching an ε. Most paths end by 1e-8."""
    return PATH_SHARE * min(1.0, -math.log10(epsilon) / 8) if epsilon < 1 else 0.0


class Path:
    """`noise` is a change of the density drawn from its error bars. A `wary` path looks for oscillations."""

    def __init__(
        self,
        maximiser: Maximiser,
        problem: DualProblem,
        rules: Rules,
        history: History,
        noise: Array | None,
        callback: Callback | None,
        wary: bool,
    ) -> None:
        self.maximiser, self.problem, self.callback = maximiser, problem, callback
        self._rules, self._history, self._noise, self._wary = rules, history, noise, wary
        self.basis, self.iterations = maximiser.basis, 0
        to_device, arrays = self.basis.backend.to_device, history.arrays
        self._steps = {row[0]: PathStep(*row) for row in arrays.get("steps", np.zeros(0)).tolist()}
        self._potentials = dict(zip(self._steps, map(to_device, arrays.get("potentials", ())), strict=True))
        self._v_xc = to_device(arrays["v_xc"]) if "v_xc" in arrays else None
        self._unfinished = {
            key.removeprefix(_UNFINISHED): arrays[key] for key in arrays if key.startswith(_UNFINISHED)
        }
        self._saved = time.monotonic()
        # A model's states are small, and an ensemble's is hard to find again from its potential.
        self._iterates: dict[float, Iterate] = {}
        self._at: float | None = None

    def potential_at(self, epsilon: float) -> Array:
        """Of a finished step."""
        return self._potentials[epsilon]

    def return_to(self, epsilon: float) -> None:
        """Let the next solve start from a finished step."""
        if self._unfinished:  # the solve that was stopped is the first that is not in the history
            self.maximiser.recall(self._unfinished, epsilon if epsilon in self._potentials else math.inf)
            self._unfinished = {}
        elif epsilon != self._at and epsilon in self._potentials:
            self.maximiser.start_from(self._iterates.get(epsilon, self._potentials[epsilon]), epsilon)

    def _save(self, unfinished: dict[str, Any]) -> None:
        assert self._history.save is not None
        basis, arrays = self.basis, {_UNFINISHED + key: each for key, each in unfinished.items()}
        if self._v_xc is not None:
            arrays["potentials"] = basis.backend.to_host(basis.xp.stack(list(self._potentials.values())))
            arrays["steps"] = np.array([astuple(each) for each in self._steps.values()])
            arrays["v_xc"] = basis.backend.to_host(self._v_xc)
        arrays["band_limited"] = np.array(self.problem.high_g_penalty is not None)
        self._history.save(arrays)
        self._saved = time.monotonic()

    def keeping(self, callback: Callback | None) -> Callback | None:
        """The callback, which also keeps an unfinished solve now and then, and when it is asked to stop."""
        if self._history.save is None or not self.maximiser.model.has_approximation:
            return callback

        def on_step(step: Step) -> None:
            assert step._snapshot is not None
            try:
                if callback is not None:
                    callback(step)
            except Stopped:
                self._save(self.maximiser.memory(step._snapshot()))
                raise
            if self.basis.comm.max(time.monotonic() - self._saved) > _SAVING_INTERVAL:
                self._save(self.maximiser.memory(step._snapshot()))

        return on_step

    def step(self, epsilon: float) -> PathStep | None:
        """None if the solver fails."""
        if epsilon in self._steps:
            return self._steps[epsilon]
        basis, problem, before = self.basis, self.problem.at(epsilon), min(self._steps, default=math.nan)
        self.return_to(before)
        self._at = None
        callback = self.keeping(part_of(self.callback, _share(before), _share(epsilon)))
        tolerance, final = self._rules.tolerance, not basis.settings.has_dear_states
        solution = self.maximiser.solve(problem, callback, tolerance, final)
        if not solution.iterations:  # a rough solve that takes no step would pass for a settled potential
            solution = self.maximiser.solve(problem, callback, tolerance / 100, final)
        self.iterations += solution.iterations
        if solution.failure:
            return None
        self._at = epsilon
        spread, v_xc = Spread(basis, solution.density), solution.v_xc
        misfit = (
            solution.u / problem.penalty.duality
        )  # over ε, at the solution: a rough solve knows it best so
        self._steps[epsilon] = PathStep(
            epsilon,
            epsilon * basis.comm.max(problem.changed(high_g_penalty=None).penalty.norm(misfit)),
            basis.comm.max(problem.penalty.norm(misfit)),
            math.nan if self._v_xc is None else spread(v_xc - self._v_xc) / math.log(before / epsilon),
            0.0 if self._noise is None else spread(solution.linearisation.response_to(self._noise)),
            oscillations(basis, v_xc) if self._wary else 0.0,
        )
        self._potentials[epsilon], self._v_xc = solution.iterate.potential, v_xc
        if not basis.settings.has_dear_states:
            self._iterates[epsilon] = solution.iterate
        if self._history.save is not None:
            self._save({})
        return self._steps[epsilon]


def solve_at_chosen_epsilon(
    maximiser: Maximiser,
    problem_of: Callable[[Prior], DualProblem],
    prior: Prior,
    reference: Reference,
    noise: Array | None,
    history: History,
    callback: Callback | None,
    tolerance: float,
) -> tuple[Solution, Scan]:
    """With the first of the prior's candidates whose path shows no basis-set oscillations."""
    is_clean = reference.native and noise is None and not reference.noise_level
    rules, iterations = rules_for(maximiser.basis, is_clean, bool(reference.local)), 0
    for each in prior.candidates[-1 if history.band_limited else 0 :]:
        path = Path(maximiser, problem_of(each), rules, history, noise, callback, each.band_limited is None)
        chosen = choose_epsilon(rules, path.step, reference.noise_level)
        iterations += path.iterations
        if chosen is not None:
            break
        path.return_to(rules.epsilons[0])
        history = History(save=history.save)
    assert chosen is not None
    epsilon, scan = chosen
    path.return_to(epsilon)
    solution = maximiser.solve(
        path.problem.at(epsilon), path.keeping(part_of(callback, PATH_SHARE, 1.0)), tolerance
    )
    return replace(solution, iterations=solution.iterations + iterations), scan
