"""The sources of error. Each gives changes δv of the potential, as large as one standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.spread import Spread
from sable_hpc.dual.linearisation import Linearisation
from sable_hpc.dual.solution import Solution
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.uncertainty import density_noise
from sable_hpc.uncertainty.directions import open_axis, unknown_uniform_field
from sable_hpc.uncertainty.discretisation import changes_with_basis
from sable_hpc.uncertainty.lost_detail import LostDetail
from sable_hpc.uncertainty.spheres import unknown_in_spheres

_LEFT_BY_BASELINE = 0.25  # of its correction. In trials with Gaussian bases it left 0.1 to 0.2.
_NEGLIGIBLE = 0.05  # of the penalty's parts. Ten times as much would add a tenth to the confidence band.


@dataclass(frozen=True)
class Source:
    changes: Sequence[Array] = ()  # independent ones, which make its part of the error and of the band
    beyond_band: Sequence[Array] = ()  # where the band does not claim to hold, but levels feel the potential
    non_interacting: float = 0.0  # the change of T_s that is of first order


def _tail_shape(result: Inversion) -> Array:
    """0 where the density determines the potential. Beyond there it rises to 1, as LDA's potential does."""
    basis = result.basis
    values = basis.on_grid(basis.vector(result.reference))
    shape = 1 - basis.xp.clip(values / result.density_floor, 0, 1) ** (1 / 3)
    shape[1:] = 0
    return basis.from_grid(shape)


class Sources:
    """Of a converged solution. `resampled` are changes of v_xc from the density's error bars. Collective."""

    def __init__(
        self, solution: Solution, result: Inversion, reference: Reference, resampled: list[Array]
    ) -> None:
        self.solution, self.result, self.reference, self.resampled = solution, result, reference, resampled
        self.basis, self.problem, self.linear = (
            solution.problem.basis,
            solution.problem,
            solution.linearisation,
        )
        self.spread, self.lost = Spread(self.basis, solution.density), LostDetail.of(self.linear)
        # By the names of the parts of `Errors`. One that cannot be estimated is None.
        found: dict[str, Source | None] = {
            "regularisation": self._regularisation(),
            "resolution": self._resolution(),
        }
        self._of_penalty = math.hypot(*(self.size(each) for each in found.values() if each))
        found |= {"solver": self._solver(), "noise": self._noise(), **self._other_bases()}
        self.parts = {name: each for name, each in found.items() if each is not None}
        self.not_estimated = [name for name in found if name not in self.parts]

    def size(self, source: Source) -> float:
        return math.hypot(*map(self.spread, source.changes))

    def changes(self, *but: str) -> list[Array]:
        """Of all the parts but these."""
        return [change for name, each in self.parts.items() if name not in but for change in each.changes]

    def _regularisation(self) -> Source:
        """What the inversion would lose of the potential that it has found."""
        return Source([self.linear.lost(self.solution.u * self.basis.varying)])

    def bias(self) -> Array:
        """The one change whose sign is known: the regularisation's, as levels feel it."""
        if self.problem.high_g_penalty is None:
            return self.parts["regularisation"].changes[0]
        # What it keeps out are oscillations in a figure, but nothing says that a gap needs none of them.
        return self.linear.step_to(self.problem.changed(high_g_penalty=None).at(self.problem.epsilon / 10))

    def _resolution(self) -> Source:
        """What it would lose of typical potentials, and what no density determines."""
        result, basis = self.result, self.basis
        changes, open_parts = self.lost.scaled_to(self.solution.u * basis.varying, self.problem), []
        if result.sphere_radii is not None:
            open_parts += [basis.vector(each) for each in unknown_in_spheres(result)]
        if (axis := open_axis(result)) is not None:
            open_parts.append(unknown_uniform_field(result, axis))
        if result.surface is not None:
            open_parts.append(result.surface.tail_error / COVERAGE * _tail_shape(result))
            if self.reference.local:  # the last decade of ε fits a tail in which a code's potential is noise
                changes.append(self.linear.step_to(self.problem.at(10 * self.problem.epsilon)))
        return Source(changes, open_parts)

    def _as_needed(self, change_by: Callable[[Linearisation], Array]) -> Source:
        """By the exact response, unless the approximate one shows that it is too small to matter."""
        if (roughly := self.linear.roughly) is not None:
            estimate = change_by(roughly)
            if self.spread(estimate) < _NEGLIGIBLE * self._of_penalty:
                return Source([estimate])
        return Source([change_by(self.linear)])

    def _solver(self) -> Source:
        return self._as_needed(lambda linear: linear.step_to(self.problem))

    def _noise(self) -> Source:
        stated = self.reference.noise_level
        if self.resampled or stated == 0:
            return Source([each / len(self.resampled) ** 0.5 for each in self.resampled])
        white = density_noise.white_noise(self.problem)
        if stated is not None:
            size = self.basis.field(white).norm("X", gamma=self.result.gamma)
            return Source([self.linear.response_to(stated / (size or 1.0) * white)])
        level = density_noise.unfitted_level(self.result, self.result.band_limited)
        if not level and not self.reference.scf_error:
            return Source()
        unsettled = density_noise.lack_of_self_consistency(self.problem, self.reference.scf_error)
        return self._as_needed(lambda linear: linear.response_to(level * white + unsettled))

    def _other_bases(self) -> dict[str, Source | None]:
        if self.reference.correction is not None:
            left = _LEFT_BY_BASELINE * self.basis.vector(self.reference.correction)
            energy = self.basis.pair(self.solution.v_xc, left)
            return {"basis": Source([self.linear.response_to(left)], non_interacting=energy)}
        found = {} if self.reference.has_this_basis else changes_with_basis(self.solution, self.linear)
        return {name: each and Source([each[0]], non_interacting=each[1]) for name, each in found.items()}
