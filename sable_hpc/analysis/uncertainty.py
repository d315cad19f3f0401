"""The error of v_xc. Each source gives fields, which make its part, the band, and the errors of the gaps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sable_hpc.analysis import density_noise
from sable_hpc.analysis.band import bands_of, widths_by_spin
from sable_hpc.analysis.decomposition import decomposition, non_interacting_error
from sable_hpc.analysis.directions import open_axis, open_axis_notes, unknown_uniform_field, with_field_bands
from sable_hpc.analysis.discretisation import Change, changes_with_basis
from sable_hpc.analysis.gap_errors import MeshEdges
from sable_hpc.analysis.lost_detail import LostDetail
from sable_hpc.analysis.own_levels import checked_gap_errors, level_mismatch, level_notes
from sable_hpc.analysis.results import ErrorFields, Errors, Inversion, Uncertainty
from sable_hpc.analysis.sphere_errors import unknown_in_spheres
from sable_hpc.analysis.spread import Spread, covered_waves
from sable_hpc.analysis.tail import data_end, tail_error, tail_shape
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.profiles import planar_series
from sable_hpc.observables.vacuum_level import vacua
from sable_hpc.observables.work_function import Surface
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.linearisation import Linearisation
from sable_hpc.solvers.inversion.result import Solution
from sable_hpc.solvers.linear.local_gas import uniform_response

_OF_LEVELS = 3.0  # a level is a mean of the potential, and so errs by less than it
_LEFT_BY_BASELINE = 0.25  # of its correction. In trials with Gaussian bases it left 0.1 to 0.2.
_NEGLIGIBLE = 0.05  # of the other parts. Ten times as much would add a tenth to the band.
_BETWEEN_CODES = 5e-7  # hartree per electron, by which two codes' quadratures part their energies
_DETERMINED = 9.0  # response over stiffness, at which nine tenths of a wave of the potential come back


class ErrorAnalysis:
    """Of a converged solution. `resampled` are changes of v_xc from the density's error bars. Collective."""

    def __init__(
        self,
        inverter: Inverter,
        solution: Solution,
        result: Inversion,
        reference: Reference,
        resampled: list[Array],
    ) -> None:
        self.solution = solution
        self.result = result
        self.reference = reference
        self.basis = inverter.basis
        self.problem = solution.problem
        self._linear = solution.linearisation
        self._lost = LostDetail.of(self._linear)
        found = solution.u * self.basis.varying
        self._fields: dict[str, list[Array]] = {
            "regularisation": [self._linear.lost(found)],
            "resolution": self._lost.scaled_to(found, self.problem),
        }
        self._vacua = vacua(result)
        if reference.local and self._vacua:
            # The last decade of ε fits the thin tail, in which a code's own potential is mostly noise.
            self._fields["resolution"].append(
                self._linear.step_to(self.problem.at(10 * self.problem.epsilon))
            )
        self._spread = Spread(self.basis, solution.density)
        self._of_penalty = math.hypot(*map(self._spread, self._every_field()))
        self._fields["solver"] = [self._as_needed(lambda linear: linear.step_to(self.problem))]
        self._fields["noise"] = [each / len(resampled) ** 0.5 for each in resampled] or self._noise()
        changes = self._from_other_bases(inverter)
        self._fields |= {name: [each.v_xc] for name, each in changes.items() if each is not None}
        self._energy_changes = [each.non_interacting for each in changes.values() if each is not None]
        self._not_estimated = [name for name, each in changes.items() if each is None]
        self._is_resampled = bool(resampled)
        self._open_axis = open_axis(result)
        self._uniform = 0.0  # an error of unknown shape

    def _as_needed(self, field_by: Callable[[Linearisation], Array]) -> Array:
        """By the exact response, unless the approximate one shows that it is too small to matter."""
        if (roughly := self._linear.roughly) is not None:
            estimate = field_by(roughly)
            if self._spread(estimate) < _NEGLIGIBLE * self._of_penalty:
                return estimate
        return field_by(self._linear)

    def _noise(self) -> list[Array]:
        stated = self.reference.noise_level
        if stated == 0:
            return []
        white = density_noise.white_noise(self.problem)
        if stated is not None:
            size = self.basis.field(white).norm("X", gamma=self.result.gamma)
            return [self._linear.response_to(stated / (size or 1.0) * white)]
        level = density_noise.unfitted_level(self.result, self.problem.barrier is not None)
        if not level and not self.reference.scf_error:
            return []
        unsettled = density_noise.lack_of_self_consistency(self.problem, self.reference.scf_error)
        return [self._as_needed(lambda linear: linear.response_to(level * white + unsettled))]

    def _from_other_bases(self, inverter: Inverter) -> dict[str, Change | None]:
        if self.reference.correction is not None:
            left = _LEFT_BY_BASELINE * self.basis.vector(self.reference.correction)
            return {
                "basis": Change(self._linear.response_to(left), self.basis.pair(self.solution.v_xc, left))
            }
        if self.reference.has_this_basis:
            return {}
        return changes_with_basis(inverter, self.solution, self._linear)

    def _bound(self, density_error: float) -> float:
        """From an error δ of the reference in X, which moves u by at most δ/ε in X* and ρ by at most δ."""
        result = self.result
        system = self.basis.system
        g_squared = self.basis.fields.g_squared[self.basis.fields.g_squared > 0]
        metric = result.gamma**2 + g_squared
        of_u = 1 / result.epsilon / np.sqrt(metric.min())
        of_hartree = abs(result.xi - 1) * (system.interaction(g_squared) * np.sqrt(metric)).max()
        fewest = (
            system.electrons if self.basis.spin.channels == 1 else min(filter(None, system.bands_filled)) / 2
        )
        return float(density_error * (of_u + of_hartree) * np.sqrt(result.density.sample()[1].max() / fewest))

    def _parts(self) -> Errors:
        sizes = {name: math.hypot(*map(self._spread, fields)) for name, fields in self._fields.items()}
        parts = {name: Uncertainty(value=size, kind="estimate") for name, size in sizes.items()}
        if self.solution.state.filling.smearing.monotonic:  # the certificate needs a concave problem
            bound = self._bound(self.result.density_bound)
            parts["solver"] = Uncertainty(value=bound, kind="bound", estimate=sizes["solver"])
        if (stated := self.reference.noise_level) is not None and not self._is_resampled:
            parts["noise"] = Uncertainty(
                value=self._bound(stated), kind="bound", estimate=sizes["noise"] if stated else None
            )
        return Errors(**parts)

    def _not_covered(self) -> tuple[str, ...]:
        reference = self.reference
        if reference.correction is not None:
            missing = [
                "our mesh and cut-off, on which the baseline has put the density: converge the result in both"
            ]
        elif reference.has_this_basis:
            missing = ["the mesh and the cut-off, which are the density's own: converge the density in both"]
        else:
            missing = [f"the {name}" for name in self._not_estimated]
            missing.append("a density from a mesh or a cut-off further from these than the estimates try")
        if reference.sphere_radii is not None:
            missing.append("the potential inside the atoms' spheres, which the two grids do not determine")
        if reference.state is None:
            missing.append("any smooth error of the density itself")
        if not self.basis.settings.resolves_potential:
            shortest = 2 * np.pi / math.sqrt(2 * self.basis.e_cut)
            missing.append(
                f"waves of the potential shorter than {shortest:.2f} bohr, which the density hardly feels"
            )
        return tuple(missing)

    def _wavelength(self) -> float:
        """The shortest wave of the potential that the response still decides, and not the penalty."""
        basis = self.basis
        weak = (uniform_response(self.solution.state) < _DETERMINED * self.problem.stiffness) * (
            basis.g_squared > 0
        )
        return 2 * np.pi / float(basis.xp.where(weak, basis.g_squared, basis.g_squared.max()).min()) ** 0.5

    def _on_host(self, vectors: list[Array]) -> np.ndarray:
        basis = self.basis
        return from_hartley(basis.by_component(basis.backend.to_host(basis.xp.stack(vectors))))

    def _every_field(self) -> list[Array]:
        return [each for own in self._fields.values() for each in own]

    def _long_waves(self) -> list[Array]:
        """Every field, in the waves that the errors cover."""
        is_long = covered_waves(self.basis)
        return [each * is_long for each in self._every_field()]

    def _planar_series(self) -> np.ndarray | None:
        """A model's band rests on more than these fields."""
        if not self.basis.system.atoms:
            return None
        spin, space = self.basis.spin, self.basis.fields
        by_spin = (
            self._on_host([spin.potentials(self.basis.by_component(each)).ravel()])[0]
            for each in self._long_waves()
        )
        return np.array(
            [[planar_series(space, each, axis) for axis in range(3)] for each in by_spin]
        ).swapaxes(0, 1)

    def _with_surface(self, result: Inversion) -> Inversion:
        if result.is_correlated or not self._vacua:
            return result
        surface = Surface(
            axes="".join("abc"[each.axis] for each in self._vacua),
            data_end=data_end(result, self._vacua[0]),
            tail_error=self._tail_error,
        )
        return replace(result, surface=surface)

    @cached_property
    def _tail_error(self) -> float:
        return tail_error(self.result, self._vacua, bool(self.reference.local))

    @cached_property
    def _of_levels(self) -> list[Array]:
        """The fields of the error that levels feel. The first has a known sign."""
        result = self.result
        (bias,) = self._fields["regularisation"]
        if self.problem.barrier is not None:
            # The waves that it keeps out are a ripple in a figure, but nothing says that the gap needs none.
            bias = self._linear.step_to(self.problem.changed(barrier=None).at(self.problem.epsilon / 10))
        changes = [each for name in self._fields if name != "regularisation" for each in self._fields[name]]
        if result.sphere_radii is not None:
            changes += [self.basis.vector(each) for each in unknown_in_spheres(result)]
        if self._open_axis is not None:
            changes.append(unknown_uniform_field(result, self._open_axis))
        if self._vacua:
            changes.append(self._tail_error / COVERAGE * tail_shape(result))
        return [bias, *changes]

    def error_of(self, derivative: Array) -> float:
        """The half-width of any number that has this derivative by the potential. Call `applied` first."""
        moves = self.basis.backend.to_host(
            self.basis.xp.stack([each @ derivative for each in self._of_levels])
        )
        of_fields = COVERAGE * self.basis.system.cell.volume * float(np.linalg.norm(moves))
        return self.basis.comm.max(math.hypot(of_fields, self._uniform))

    def _with_band(self, result: Inversion, uniform: float) -> Inversion:
        (regularisation,) = self._fields["regularisation"]
        of_penalty = ("regularisation", "resolution")
        of_density = [each for name in self._fields if name not in of_penalty for each in self._fields[name]]
        # Unless a local potential made the density, the short waves that were found may be a ripple.
        short_waves = not self.reference.local
        others = [*self._fields["resolution"], *of_density]
        widths = widths_by_spin(result, regularisation, others, short_waves, uniform)
        if len(widths) == 2:
            result = replace(result, spin_bands=bands_of(result, widths))
        if self.basis.spin.has_directions:
            result = with_field_bands(result, self._every_field(), uniform)
        kept = ErrorFields(
            of_density=self._on_host(of_density),
            lost_detail=self._on_host(self._lost.lost),
            short_waves=short_waves,
            uniform=uniform,
            planar=self._planar_series(),
        )
        return replace(result, v_xc_band=bands_of(result, [np.max(widths, axis=0)])[0], error_fields=kept)

    def _with_gap_errors(self, result: Inversion, uniform: float) -> Inversion:
        if result.is_correlated:  # its gap is an excitation of interacting electrons
            return result
        bias, *changes = self._of_levels
        if self._open_axis is not None:
            result = replace(result, notes=(*result.notes, *open_axis_notes(result, self._open_axis)))
        edges = MeshEdges(self.solution, result)
        errors = edges.errors(bias, changes, uniform)
        errors, notes = checked_gap_errors(result, self.reference.true_levels, errors)
        return replace(
            result,
            gap_error=errors["gap"],
            direct_gap_error=errors["direct_gap"],
            gamma_gap_error=errors.get("gamma_gap"),
            notes=(*result.notes, *edges.silence_notes(errors["gap"]), *notes),
        )

    def _with_decomposition(self, result: Inversion) -> Inversion:
        if result.is_correlated:
            return result
        lost = [each for name in ("regularisation", "resolution", "solver") for each in self._fields[name]]
        error = non_interacting_error(self.solution, lost, self._energy_changes)
        if self.reference.state is None:
            error += _BETWEEN_CODES * self.basis.system.electrons
        return replace(result, decomposition=decomposition(self.solution, result, self.reference, error))

    def applied(self) -> Inversion:
        """The result, with all its errors."""
        errors = self._parts()
        comparable = self.reference.true_levels if self._open_axis is None else None
        mismatch = level_mismatch(self.result, comparable, errors.total)
        uniform = self._uniform = _OF_LEVELS * mismatch
        if mismatch:
            errors = replace(errors, noise=Uncertainty(value=errors.noise.value + uniform, kind="estimate"))
        result = replace(
            self.result,
            errors=errors,
            not_covered=self._not_covered(),
            wavelength=self._wavelength(),
            notes=(*self.result.notes, *level_notes(mismatch)),
        )
        result = self._with_surface(result)
        return self._with_gap_errors(self._with_band(self._with_decomposition(result), uniform), uniform)
