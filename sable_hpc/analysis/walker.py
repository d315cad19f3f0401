"""The steps of the walk in ε, solved one after another and kept, so that a stopped walk goes on."""

import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from functools import partial

import numpy as np

from sable_hpc.analysis.auto_epsilon import Rung, Walk, choose_epsilon, walk_for
from sable_hpc.analysis.results import Scan
from sable_hpc.analysis.spread import Spread
from sable_hpc.errors import InputError, Stopped
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.electrons import Iterate
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.resolution import barrier, ripple
from sable_hpc.solvers.progress import Callback, Step, part_of

_REVISION = 2  # of the guide and the barrier. The steps of an earlier one solved another problem.


@dataclass
class Trail:
    """What a walk has done, as plain arrays; `save` is called after each new step."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    save: Callable[[dict[str, np.ndarray]], None] | None = None

    def __post_init__(self) -> None:
        if self.arrays.get("revision") != _REVISION:
            self.arrays = {}

    @property
    def band_limited(self) -> bool:
        return bool(self.arrays.get("band_limited", False))


_UNFINISHED = "unfinished_"
_SAVING_INTERVAL = 5.0  # seconds
_NEAR = 0.3  # a step is foreseen to about a third, which leaves a tenth of what is measured in doubt
_FIRST_MOVE = 0.5  # of u: about what the step after the first will change
WALK_SHARE = 0.6  # of a run's time, about; the solve at the chosen ε takes the rest


def _share(epsilon: float) -> float:
    """Of the run, that is done on reaching an ε. Most walks end by 1e-8."""
    return WALK_SHARE * min(1.0, -math.log10(epsilon) / 8) if epsilon < 1 else 0.0


def _foreseen(problem: DualProblem, iterate: Iterate, step: Array | None) -> tuple[Array, Array]:
    """u and v_xc, to first order in a `step` that has not been taken."""
    if step is not None:
        fall = problem.density_fall(problem.gradient(iterate), step)
        iterate = replace(iterate, potential=iterate.potential + step, density=iterate.density - fall)
    u = problem.u(iterate)
    return u, problem.v_xc(u, iterate.density)


class Walker:
    """`noise` is a change of the density drawn from its error bars. A `wary` walk looks for a ripple."""

    def __init__(
        self,
        inverter: Inverter,
        problem: DualProblem,
        walk: Walk,
        trail: Trail,
        noise: Array | None,
        callback: Callback | None,
        wary: bool,
    ) -> None:
        self._wary = wary
        self._walk = walk
        self.inverter, self.problem, self.callback = inverter, problem, callback
        self.basis, self._trail, self._noise, self.iterations = inverter.basis, trail, noise, 0
        to_device, arrays = self.basis.backend.to_device, trail.arrays
        self._rungs = {row[0]: Rung(*row) for row in arrays.get("rungs", np.zeros(0)).tolist()}
        self._potentials = dict(zip(self._rungs, map(to_device, arrays.get("potentials", ())), strict=True))
        self._v_xc = to_device(arrays["v_xc"]) if "v_xc" in arrays else None
        self._memory = {
            key.removeprefix(_UNFINISHED): arrays[key] for key in arrays if key.startswith(_UNFINISHED)
        }
        self._saved = time.monotonic()
        # A model's states are small, and an ensemble's is hard to find again from its potential.
        self._iterates: dict[float, Iterate] = {}
        self._at: float | None = None

    def return_to(self, epsilon: float) -> None:
        """Let the inverter's next solve start from a finished step."""
        if self._memory:  # the solve that was stopped is the first that is not in the trail
            self.inverter.recall(self._memory, epsilon if epsilon in self._potentials else math.inf)
            self._memory = {}
        elif epsilon != self._at and epsilon in self._potentials:
            self.inverter.start_from(self._iterates.get(epsilon, self._potentials[epsilon]), epsilon)

    def _save(self, memory: dict[str, np.ndarray]) -> None:
        assert self._trail.save is not None
        basis, arrays = self.basis, {_UNFINISHED + key: each for key, each in memory.items()}
        if self._v_xc is not None:
            arrays["potentials"] = basis.backend.to_host(basis.xp.stack(list(self._potentials.values())))
            arrays["rungs"] = np.array([astuple(rung) for rung in self._rungs.values()])
            arrays["v_xc"] = basis.backend.to_host(self._v_xc)
        arrays["band_limited"] = np.array(self.problem.barrier is not None)
        arrays["revision"] = np.array(_REVISION)
        self._trail.save(arrays)
        self._saved = time.monotonic()

    def keeping(self, callback: Callback | None) -> Callback | None:
        """The callback, which also keeps an unfinished solve now and then, and when it is asked to stop."""
        if self._trail.save is None or not self.basis.settings.spares_transforms:
            return callback

        def on_step(step: Step) -> None:
            assert step._snapshot is not None
            try:
                if callback is not None:
                    callback(step)
            except Stopped:
                self._save(self.inverter.memory(step._snapshot()))
                raise
            if self.basis.comm.max(time.monotonic() - self._saved) > _SAVING_INTERVAL:
                self._save(self.inverter.memory(step._snapshot()))

        return on_step

    def _is_near(self, problem: DualProblem, iterate: Iterate, step: Array) -> bool:
        """Whether the step is small beside what a rung measures: the change of v_xc, and the size of u.

        The residual would say so only steps later, since it weighs most the long waves, which hardly move.
        """
        # A few k-points give a Fermi surface's response so poorly that the step may be ten times too short.
        if iterate.state.filling.fractional:
            return False
        spread = Spread(self.basis, iterate.density)
        u, v_xc = _foreseen(problem, iterate, step)
        moved = _FIRST_MOVE * spread(u) if self._v_xc is None else spread(v_xc - self._v_xc)
        left, whole = problem.penalty.norms(step / problem.penalty.duality, u / problem.penalty.duality)
        is_short = self.basis.comm.max(left / (whole + 1e-300)) < _NEAR
        return is_short and spread(step) < _NEAR * max(moved, self._walk.settled)

    def step(self, epsilon: float) -> Rung | None:
        if epsilon in self._rungs:
            return self._rungs[epsilon]
        basis, problem, before = self.basis, self.problem.at(epsilon), min(self._rungs, default=math.nan)
        self.return_to(before)
        self._at = None
        callback = self.keeping(part_of(self.callback, _share(before), _share(epsilon)))
        tolerance = self._walk.tolerance
        final = not basis.settings.has_dear_states
        solution = self.inverter.solve(problem, callback, tolerance, final, partial(self._is_near, problem))
        if not solution.iterations:  # a rough solve that takes no step would pass for a settled potential
            solution = self.inverter.solve(problem, callback, tolerance / 100, final)
        self.iterations += solution.iterations
        if solution.failure:
            return None
        self._at = epsilon
        spread = Spread(basis, solution.density)
        u, v_xc = _foreseen(problem, solution.iterate, solution.next_step)
        # Over ε, at the solution: a rough solve knows it best so.
        misfit = u / problem.penalty.duality
        u_norm = basis.comm.max(problem.penalty.norm(misfit))
        self._rungs[epsilon] = Rung(
            epsilon,
            epsilon * basis.comm.max(problem.changed(barrier=None).penalty.norm(misfit)),
            u_norm,
            math.nan if self._v_xc is None else spread(v_xc - self._v_xc) / math.log(before / epsilon),
            0.0 if self._noise is None else spread(solution.linearisation.response_to(self._noise)),
            ripple(basis, v_xc) if self._wary else 0.0,
        )
        self._potentials[epsilon], self._v_xc = solution.iterate.potential, v_xc
        if not basis.settings.has_dear_states:
            self._iterates[epsilon] = solution.iterate
        if self._trail.save is not None:
            self._save({})
        return self._rungs[epsilon]


def walk_to_epsilon(
    inverter: Inverter,
    problem: DualProblem,
    reference: Reference,
    noise: Array | None,
    trail: Trail,
    callback: Callback | None,
) -> tuple[DualProblem, Scan, int, Walker]:
    """The problem at the chosen ε, where the inverter now stands; the walk; its iterations; its walker.

    Unless the density's source says whether a local potential made it, the paper's norm is tried first.
    """
    if inverter.method != "newton":
        raise InputError('epsilon = "auto" needs method = "newton"')
    is_clean = reference.native and noise is None and not reference.noise_level
    walk = walk_for(inverter.basis, is_clean, bool(reference.local))
    limited, iterations = reference.local is False or trail.band_limited, 0
    while True:
        if limited:
            problem = problem.changed(barrier=barrier(inverter.basis, problem.reference))
            trail = trail if trail.band_limited else Trail(save=trail.save)
        wary = not limited and not reference.local
        walker = Walker(inverter, problem, walk, trail, noise, callback, wary)
        chosen = choose_epsilon(walk, walker.step, reference.noise_level)
        iterations += walker.iterations
        if chosen is not None:
            walker.return_to(chosen[0])
            return problem.at(chosen[0]), chosen[1], iterations, walker
        walker.return_to(walk.ladder[0])
        limited = True
