"""The error of v_xc by parts: each as a density-weighted rms in hartree, and together as a band."""

import math
from dataclasses import replace

import numpy as np

from sable_hpc.analysis.discretisation import cut_of_density, potential_changes
from sable_hpc.analysis.own_levels import level_mismatch
from sable_hpc.analysis.results import Errors, Inversion, Uncertainty, density_floor
from sable_hpc.analysis.spread import Spread
from sable_hpc.basis.error_band import as_band, half_widths
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.resolution import ripple, typical_potentials
from sable_hpc.solvers.inversion.result import Proximal, Solution
from sable_hpc.solvers.linear.local_gas import uniform_response

_OF_TYPICAL = 1.5  # the true v_xc may have more detail than the typical one
_DETAILS = ("detail of a gradient functional", "detail of a local functional")
_OF_LEVELS = 3.0  # a level is a mean of the potential, and so errs by less than it
_LEFT_BY_BASELINE = 0.25  # of its correction. In trials with Gaussian bases it left 0.1 to 0.2.
_VACUUM = 0.1  # of the density's floor
_THIN = 0.01  # electrons per bohr³; where there are fewer, the short waves count in the band too
_DETERMINED = 9.0  # response over stiffness, at which nine tenths of a wave of the potential come back


class ErrorAnalysis:
    """Of a converged solution."""

    def __init__(
        self, inverter: Inverter, solution: Solution, result: Proximal, reference: Reference
    ) -> None:
        self.inverter, self.solution, self.result, self.reference = inverter, solution, result, reference
        self.basis, self.problem = inverter.basis, solution.problem
        self.spread = Spread(self.basis, solution.density)
        self._fields: dict[str, list[Array]] = {}  # by part, changes of v_xc that are as large as it
        self.mismatch = 0.0  # of the calculation's own levels

    def _bound(self, density_error: float) -> float:
        """From an error δ of the reference in X, which moves u by at most δ/ε in X* and ρ by at most δ."""
        result, system, g_squared = self.result, self.basis.system, self.basis.fields.g_squared
        metric, interaction = (
            result.gamma**2 + g_squared[g_squared > 0],
            system.interaction(g_squared[g_squared > 0]),
        )
        in_l2 = (
            1 / result.epsilon / np.sqrt(metric.min())
            + abs(result.xi - 1) * (interaction * np.sqrt(metric)).max()
        )
        fewest = system.electrons if self.basis.channels == 1 else min(filter(None, system.bands_filled)) / 2
        return float(density_error * in_l2 * np.sqrt(result.density.sample()[1].max() / fewest))

    def _effect(self, part: str, change: Array) -> float:
        """The size of the first-order change of v_xc when the reference moves by `change`."""
        self._fields[part] = [self.inverter.response_to(self.solution, change)]
        return self.spread(self._fields[part][0])

    def _lost_detail(self) -> float:
        """The inversion would lose as much of a typical potential as if the reference moved by ε J⁻¹ v."""
        basis, problem = self.basis, self.problem
        sizes = []
        for part, typical in zip(_DETAILS, typical_potentials(basis, problem.reference), strict=False):
            if basis.system.atoms:
                typical = typical - problem.guide
            else:
                typical = typical * (self.spread(self.solution.u) / (self.spread(typical) + 1e-300))
            sizes.append(self._effect(part, typical * basis.varying / problem.penalty.kernel))
        return _OF_TYPICAL * max(sizes)

    def _white(self) -> Array:
        """Seeded noise of size 1 in each wave that the reference has."""
        basis = self.basis
        draws = basis.backend.to_device(np.random.default_rng(0).standard_normal(len(basis.g_squared)))
        present = (self.problem.reference != 0) * basis.varying
        symmetric = basis.symmetrised(draws) * present
        return symmetric * (float(present.sum()) / (float(symmetric @ symmetric) + 1e-300)) ** 0.5

    def _unfitted_level(self) -> float:
        """Of white noise as strong as the part of the reference's short waves that stays unfitted."""
        result, g_squared = self.result, self.basis.fields.g_squared
        sizes, unfitted = (
            np.abs(result.reference.coefficients),
            np.abs((result.reference - result.density).coefficients),
        )
        # A barrier leaves the density's own short waves unfitted too, but those die away.
        share = 0.5 if self.problem.barrier is None else 0.85
        short = (sizes > 0) & (g_squared >= np.quantile(g_squared[sizes > 0], share))
        level = np.median(np.minimum(sizes, unfitted)[short]) / np.sqrt(np.log(2))
        return self.basis.comm.max(float(level * (level > 1e-14 * sizes.max() and short.sum() > 1)))

    def _lack_of_self_consistency(self) -> Array:
        """A change as large as the calculation says, such as the longest waves of a potential would make."""
        basis, problem = self.basis, self.problem
        density = basis.on_grid(problem.reference)
        wave = basis.on_grid(problem.reference * problem.penalty.duality**2)[0]
        change = (
            basis.from_grid(density * (wave - (wave * density[0]).sum() / density[0].sum())) * basis.varying
        )
        return change * (self.reference.scf_error / (basis.field(change).norm("X") + 1e-300))

    def _noise(self, resampled: list[Array]) -> Uncertainty:
        stated = self.reference.noise_level
        if resampled:
            self._fields["noise"] = [each / len(resampled) ** 0.5 for each in resampled]
            return Uncertainty(value=math.hypot(*map(self.spread, self._fields["noise"])), kind="estimate")
        if stated == 0:
            return Uncertainty(value=0.0, kind="bound")
        white = self._white()
        if stated is None:
            level = self._unfitted_level()
            change = level * white + self._lack_of_self_consistency()
            needed = level or self.reference.scf_error
            return Uncertainty(value=needed and self._effect("noise", change), kind="estimate")
        size = self.basis.field(white).norm("X", gamma=self.result.gamma)
        estimate = self._effect("noise", stated / (size or 1.0) * white)
        return Uncertainty(value=self._bound(stated), kind="bound", estimate=estimate)

    def errors(self, resampled: list[Array]) -> tuple[Errors, tuple[str, ...]]:
        """The parts, and what they leave out. `resampled` are changes of v_xc from the error bars."""
        basis, problem, reference = self.basis, self.problem, self.reference
        concave = self.solution.state.filling.smearing.monotonic
        # Lowering ε by its own size acts as moving the reference by ρ^ε - ρ_ref.
        misfit = problem.epsilon * problem.u(self.solution.iterate) / problem.penalty.duality
        changes: dict[str, Array | None] = {}
        if reference.correction is not None:
            left = _LEFT_BY_BASELINE * basis.vector(*reference.correction)
            changes["basis"] = self.inverter.response_to(self.solution, left)
        elif not reference.native:
            changes = potential_changes(self.inverter, self.solution)
        parts = {name: self.spread(each) for name, each in changes.items() if each is not None}
        self._fields |= {name: [each] for name, each in changes.items() if each is not None}
        errors = Errors(
            solver=Uncertainty(
                value=self._bound(self.result.density_bound), kind="bound" if concave else "estimate"
            ),
            regularisation=Uncertainty(
                value=self._effect("regularisation", misfit * basis.settings.slow_settling),
                kind="estimate",
            ),
            resolution=Uncertainty(value=self._lost_detail(), kind="estimate"),
            noise=self._noise(resampled),
            **{name: Uncertainty(value=value, kind="estimate") for name, value in parts.items()},
        )
        if reference.local and reference.native:
            self.mismatch = level_mismatch(self.result, reference.levels, errors.total)
            noise = Uncertainty(value=errors.noise.value + _OF_LEVELS * self.mismatch, kind="estimate")
            errors = replace(errors, noise=noise) if self.mismatch else errors
        if reference.native:
            missing = ["the mesh and the cut-off, which are the density's own: converge the density in both"]
        elif reference.correction is not None:
            missing = [
                "our mesh and cut-off, on which the baseline has put the density: converge the result in both"
            ]
        else:
            missing = [f"the {name}" for name, each in changes.items() if each is None]
            missing.append("a density from a mesh or a cut-off further from these than the estimates try")
        if reference.state is None:
            missing.append("any smooth error of the density itself")
        if not basis.settings.resolves_potential:
            shortest = 2 * np.pi / math.sqrt(2 * basis.e_cut)
            missing.append(
                f"waves of the potential shorter than {shortest:.2f} bohr, which the density hardly feels"
            )
        return errors, tuple(missing)

    def _on_grid(self, part: str, change: Array, spin: int, density: np.ndarray) -> np.ndarray:
        """With atoms, the short waves of a GGA at a core are left out, as they are in the rms."""
        basis = self.basis
        whole = basis.field((basis.spin_signs @ basis.by_channel(change))[spin])
        all_waves = basis.settings.resolves_potential or (
            self.problem.barrier is not None and part != _DETAILS[0]
        )
        if all_waves or (part == "regularisation" and not self.reference.local):
            return whole.sample()[1]
        long = basis.fields.field(whole.coefficients * (basis.fields.g_squared <= 2 * basis.e_cut))
        if part != _DETAILS[1] or basis.system.is_augmented:
            return long.sample()[1]
        return long.sample()[1] + (whole - long).sample()[1] / (1 + (density / _THIN) ** 4)

    def with_bands(self, inversion: Inversion) -> Inversion:
        """From the parts that `errors` has found."""
        basis, result = self.basis, self.result
        widths = []
        for spin, density in enumerate(result.spin_densities if basis.channels == 2 else [result.density]):
            values = np.maximum(density.sample()[1], 1e-100)
            parts = [
                self._on_grid(part, change, spin, values)
                for part, changes in self._fields.items()
                for change in changes
            ]
            widths.append(half_widths(parts, density, basis.e_cut) + _OF_LEVELS * self.mismatch)
            if not basis.system.atoms:  # nothing says what a model's potential does in a vacuum
                unknown = 2 * np.ptp(result.u.sample()[1]) + np.ptp(result.v_xc.sample()[1])
                widths[-1] += unknown / (1 + (values / (_VACUUM * density_floor(result))) ** 2)
            if density.integral < 1e-6 * basis.system.electrons:  # no electron feels this potential
                widths[-1] = np.full_like(values, np.ptp(result.v_xc.sample()[1]) + 1.0)
        if len(widths) == 2:
            up, down = (as_band(each, basis.fields) for each in widths)
            inversion = replace(inversion, v_xc_band_up=up, v_xc_band_down=down)
        return replace(inversion, v_xc_band=as_band(np.max(widths, axis=0), basis.fields))

    def wavelength(self) -> float:
        """The shortest wave of the potential that the response still decides, and not the penalty."""
        basis, xp = self.basis, self.basis.xp
        weak = (uniform_response(self.solution.state) < _DETERMINED * self.problem.stiffness) * basis.varying
        return 2 * np.pi / float(xp.where(weak, basis.g_squared, basis.g_squared.max()).min()) ** 0.5


def cutoff_notes(problem: DualProblem, reference: Reference) -> list[str]:
    basis = problem.basis
    if reference.native or reference.correction or (own := cut_of_density(basis, problem.reference)) is None:
        return []
    value = own if basis.cutoff_key == "e_cut" else basis.g_cut * math.sqrt(own / basis.e_cut)
    return [
        f"the density ends at twice the wave number of {basis.cutoff_key} = {value:.4g}. If that cut-off "
        "made it, invert with the same"
    ]


def paw_notes(reference: Reference) -> list[str]:
    if (spheres := reference.basis.spheres) is None:
        return []
    absorbed = ". What else the calculation has there, such as a Hubbard term, shows as a local potential"
    return [
        f"inside the PAW spheres v_xc is the smooth part of the potential, and rests on the functional "
        f"{spheres.functional}: the one-centre terms are frozen at the calculation's occupancies"
        + absorbed
        * (reference.local is False)
    ]


def ripple_notes(solution: Solution, reference: Reference) -> list[str]:
    problem = solution.problem
    if reference.local or problem.barrier is not None or not (size := ripple(problem.basis, solution.v_xc)):
        return []
    return [
        f"v_xc has a ripple of {size:.1e} hartree rms in waves just past the cut-off. It moves with the "
        'cut-off, and is not physics: epsilon = "auto" keeps it out'
    ]


def representability_notes(result: Proximal, band_limited: bool) -> list[str]:
    values = result.reference.sample()[1]
    if values.min() < -1e-6 * values.max():
        return [f"the reference is not N-representable: it falls to {values.min():.2g}"]
    if abs(result.reference.integral / result.basis.system.electrons - 1) > 1e-9:
        return [f"the reference is not N-representable: it holds {result.reference.integral:.9g} electrons"]
    unfitted = result.distance > result.epsilon * 1e3 * (1 + result.v_ext.norm("X*"))
    if result.converged and unfitted and not band_limited:
        return [
            f"the reference seems not to be N-representable in this basis: it stays {result.distance:.1e} "
            "from the nearest density, and u grows as 1/ε; use a larger ε"
        ]
    return []
