"""An inversion as users get it: the solver's result, with what the analysis has found beside it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError, choice, number
from sable_hpc.model.atom_spheres import indicator_series
from sable_hpc.model.rounding import with_error
from sable_hpc.records.errors import ErrorFields, Errors, Resampling, Scan
from sable_hpc.records.observed import BandEdges, Correlation, Decomposition, Surface
from sable_hpc.records.proximal import Proximal

SETTINGS = "epsilon", "guide", "band_limited", "gamma", "alpha", "xi", "temperature", "smearing", "aufbau"
_TAIL_DECAY = 2.0  # per bohr, of a density whose highest level is bound by half a hartree


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Inversion(Proximal):
    """The proximal density of a reference, and its potentials, in hartree and bohr.

    It has the attributes of every `Result`, and these. With two potentials each is the mean of the
    spins'; see `by_spin`. A quantity whose assumption fails is None, and `withheld` says why.

    Attributes:
        reference (Field): ρ_ref, with any perturbation.
        epsilon (float): ε.
        xi (float): The model's share of the Hartree energy.
        v_s (Field): The whole local potential: v_ext + v_H + v_xc, up to a constant.
        v_xc (Field): With zero mean, unless `with_gauge` has moved it.
        v_rest (Field): v_s less v_ext and v_H. It is there even if `v_xc` is withheld.
        withheld (dict): For each quantity that is None because an assumption fails, the reason.
        u (Field): The penalty's potential, J(ρ^ε - ρ_ref) / ε.
        distance (float): ‖ρ^ε - ρ_ref‖ in X.
        density_bound (float): On the solver's error of ρ^ε, in X.
        potential_bound (float): On that of u, in X*.
        coupling (float): λ.
        lieb (float): T + λ W of the model's state, with its projectors. It tends to F_λ[ρ_ref] as ε → 0.
        interaction_energy (float | None): W of that state, per cell, if `coupling` was given.
        b_xc (tuple | None): For a non-collinear density, the three Cartesian fields in H = v_s + b_xc·σ.
        torque (tuple | None): The reference's magnetisation × `b_xc`.
        b_xc_band: The error of `b_xc` at every point, as the length of a vector.
        torque_band: That of `torque`.
        errors: The error of v_xc by parts.
        v_xc_band: The error of v_xc at every point. With two potentials it is the wider of theirs.
        fundamental_gap: The lowest empty level less the highest occupied one, over the whole Brillouin
            zone. It is negative where bands overlap, and None where no count of bands is filled.
        fundamental_gap_error: Its half-width, which holds the truth in nine cases of ten or more.
        band_edges: Where those two levels lie, whether the gap is direct, and whether bands are inverted.
        discontinuity: For RPA's density: ⟨Σ - v_xc⟩ at the conduction edge, less that at the valence edge.
        discontinuity_error: Its half-width.
        quasiparticle_gap: The fundamental gap plus that, which is to be compared with experiment; or less, if
            the shifts make another valley or the other spin an edge.
        quasiparticle_gap_error: Its half-width.
        quasiparticle_edges: In that case, where its edges lie, in words.
        v_x_band: For RPA's density, the error of `v_x` at every point, which is wider than that of v_xc.
        v_c_band: That of `v_c`.
        occupied_width: For a metal, the Fermi level less the bottom of the valence bands.
        occupied_width_error: Its half-width.
        gap_error: The half-width, in hartree, within which the true `gap` of this mesh lies in nine cases
            of ten or more. None for a run that did not converge, or that was read from an older file.
        direct_gap_error: That of `direct_gap`.
        gamma_gap_error: That of `gamma_gap`.
        not_covered: What those leave out.
        band_limited: Whether Fourier components of the potential near the cut-off were penalised.
        wavelength: The resolution: the shortest wavelength of the potential that the density determines.
        scan: Of an automatic ε: the arrays `epsilon`, `distance`, `u_norm` and `change`, and the `reason`.
        resampling: With error bars: the standard errors `gap`, `direct_gap` and `gamma_gap`.
        correlation: For an FCI or CCSD reference: `T_s`, `T_c`, `E_x`, `E_c` and `E_xc`, per cell.
        decomposition: The energy of the reference density by parts, for a converged run at λ = 0.
        work_function: The electrostatic potential far out in the vacuum, less the Fermi level or the highest
            occupied one. None without a vacuum. For a polar slab it is the mean of `work_functions`.
        work_function_error: Its half-width.
        surface: Each side's work function, and how far into the vacuum the data reach.
        generalised_gap: That of the Hartree-Fock, hybrid or meta-GGA calculation that made the density.
            Less the Kohn-Sham `gap`, it is the part that no local potential gives.
        determinant_energy: The Hartree-Fock energy, per cell, of the determinant inverted from the
            Hartree-Fock density. It lies above the OEP's.
        guide: The name of the potential that v_xc falls back on where the density is silent; or None.
        aufbau: "local" if the same bands were filled at every k, and else "global".
        sphere_radii: For a density from two PAW grids, the radius about each atom within which the potential
            is undetermined.
        source_grid: The shape of the grid that the density came on, if it had one. Exports default to it.
    """

    errors: Errors | None = None
    v_xc_band: ErrorBand | None = None
    spin_bands: tuple[ErrorBand, ...] = ()  # of up and down, with two potentials
    b_xc_band: ErrorBand | None = None
    torque_band: ErrorBand | None = None
    fundamental_gap: float | None = None
    fundamental_gap_error: float | None = None
    band_edges: BandEdges | None = None
    discontinuity: float | None = None
    discontinuity_error: float | None = None
    quasiparticle_gap: float | None = None
    quasiparticle_gap_error: float | None = None
    quasiparticle_edges: str | None = None
    v_x_band: ErrorBand | None = None
    v_c_band: ErrorBand | None = None
    occupied_width: float | None = None
    occupied_width_error: float | None = None
    gap_error: float | None = None
    direct_gap_error: float | None = None
    gamma_gap_error: float | None = None
    error_fields: ErrorFields | None = None
    not_covered: tuple[str, ...] = ()
    band_limited: bool = False
    wavelength: float | None = None
    scan: Scan | None = None
    resampling: Resampling | None = None
    correlation: Correlation | None = None
    decomposition: Decomposition | None = None
    work_function: float | None = None
    work_function_error: float | None = None
    surface: Surface | None = None
    generalised_gap: float | None = None
    determinant_energy: float | None = None
    guide: str | None = None
    aufbau: str | None = None
    sphere_radii: np.ndarray | None = None
    source_grid: tuple[int, ...] = ()
    v_x_components: SpinField | None = None
    audited: bool = False  # whether its premises were tested, as they were not before format 5

    @property
    def settings(self) -> dict[str, Any]:
        """Every option as it was given or chosen, so that `invert(density, **result.settings)` repeats it."""
        return {name: getattr(self, name) for name in SETTINGS} | {"guide": self.guide or "none"}

    @property
    def v_x(self) -> Field | None:
        """v_xc of the Hartree-Fock density at the same parameters, if v_xc has been split; or RPA's own."""
        return None if self.v_x_components is None else self.v_x_components.scalar

    def require(self, name: str, consequence: str) -> None:
        if name in self.withheld:
            raise InputError(
                f"this result's {name} is withheld, so {consequence}. The cause: {self.withheld[name]}"
            )

    @property
    def foreign_term(self) -> str | None:
        """Why the potentials of `by_spin("v_rest")` are not v_xc, if they are not."""
        return self.withheld.get("v_xc", None if self.v_spin is None else self.withheld.get("b_xc"))

    @property
    def rest_name(self) -> str:
        """What they may be called."""
        return "v_xc" if self.foreign_term is None else "v_rest"

    def require_v_xc(self, consequence: str) -> None:
        if self.foreign_term is not None:
            raise InputError(
                f"this result's v_xc is withheld, so {consequence}. The cause: {self.foreign_term}"
            )

    @property
    def has_fermi_level(self) -> bool:
        """Whether the mesh has partly filled levels, and no gap that is wider than the smearing."""
        return self.gap_of(self.bands) <= 4 * self.temperature

    @property
    def highest_level(self) -> float:
        """The Fermi level of a metal, and else the highest occupied level."""
        if self.has_fermi_level or (edges := self.band_edges) is None:
            return self.fermi_level if self.temperature and self.has_fermi_level else self.homo
        # Where the mesh has missed an overlap of the bands, the Fermi level lies within that.
        middle = (edges.valence_level + edges.conduction_level) / 2
        return middle if middle < edges.valence_level else max(self.homo, edges.valence_level)

    @property
    def work_functions(self) -> tuple[float, ...]:
        """The upper side's and the lower side's, if they differ; else one, or none."""
        sides = (
            ()
            if self.surface is None
            else (self.surface.upper_work_function, self.surface.lower_work_function)
        )
        return tuple(each for each in dict.fromkeys(sides) if each is not None)

    @property
    def vacuum_level(self) -> float | None:
        """On the scale of `bands` and `v_s`, so that `bands` less this are the levels from the vacuum."""
        return None if self.work_function is None else self.highest_level + self.work_function

    @property
    def vxc_norm(self) -> float | Any:
        """The L² norm of v_xc less its mean."""
        return None if self.v_xc is None else (self.v_xc - self.v_xc.mean).norm("L2")

    @property
    def error_bands(self) -> tuple[ErrorBand, ...]:
        return self.by_spin("v_xc_band")

    @property
    def v_c(self) -> Field | None:
        """The rest of v_xc, if it has been split."""
        return None if self.v_x is None or self.v_xc is None else self.v_xc - self.v_x

    def by_spin(self, name: str) -> tuple[Any, ...]:
        """A field as (up, down) if the run has two potentials, and else alone in a tuple.

        `name` is "reference", "density", "v_s", "v_xc", "v_rest", "u", "v_x", "v_c" or "v_xc_band". The
        tuple is empty for one that the result lacks or withholds.
        """
        if name == "v_xc_band":
            return self.spin_bands or tuple(filter(None, [self.v_xc_band]))
        choice("name", name, ("reference", "density", "v_s", "v_xc", "v_rest", "u", "v_x", "v_c"))
        if name in ("v_xc", "v_c") and self.rest_name != "v_xc":
            return ()
        if name in ("v_x", "v_c") and self.v_x_components is None:
            return ()
        if name == "v_c" and self.v_x_components is not None:
            return (self.v_xc_components - self.v_x_components).potentials()
        whole: SpinField = getattr(self, f"{name.replace('v_rest', 'v_xc')}_components")
        if len(self.v_s_components) != 2:
            return (whole.scalar,)
        return whole.densities() if name in ("reference", "density") else whole.potentials()

    def error_band(self, values_of: Callable[[Field], np.ndarray]) -> np.ndarray:
        """The standard error of v_xc from the reference's error bars, in hartree.

        Args:
            values_of: Gives a field's values at the points wanted, as `lambda field: field(positions)` does.
        """
        if self.resampling is None:
            raise InputError("the reference had no error bars: read it with error_column")
        moves = map(self.basis.fields.field, self.resampling.deviations)
        centred = [values_of(move - move.pair(self.density) / self.density.integral) for move in moves]
        return np.sqrt(np.mean(np.square(centred), axis=0))

    @property
    def density_floor(self) -> float:
        """Where the density is below this, the guide and the penalty set the potential, not the data."""
        # A density ρ answers a component of wave number q with 4ρ / q², and the penalty with ε q².
        q_squared = 8 * self.energy.kinetic / self.basis.system.electrons
        if self.basis.system.atoms:  # their inner shells are fast, but are not where the density is thin
            q_squared = min(q_squared, _TAIL_DECAY**2)
        q_squared = max(self.gamma**2, q_squared)
        return min(10 * self.epsilon * q_squared**2, 0.01 * float(self.density.sample()[1].max()))

    @cached_property
    def sphere_indicator(self) -> Field:
        """About 1 within `sphere_radii` of an atom, 1/2 at that distance, and 0 beyond."""
        space = self.basis.fields
        if self.sphere_radii is None:
            return space.constant(0.0)
        return space.field(indicator_series(self.basis.system, self.sphere_radii, space.m))

    def is_in_spheres(self, values_of: Callable[[Field], np.ndarray]) -> np.ndarray | np.bool_:
        """At the points wanted. `values_of` is as for `error_band`."""
        return np.False_ if self.sphere_radii is None else values_of(self.sphere_indicator) > 0.5

    def with_gauge(self, *, homo: float | None = None, zero_at: Any = None) -> "Inversion":
        """With v_xc, v_s = v_ext + v_H + v_xc and the bands shifted by one constant.

        Given neither argument, it makes the mean of v_xc zero.

        Args:
            homo: What the highest occupied level is to be, in hartree.
            zero_at: Or the Cartesian point, (d,) in bohr, where v_xc is to vanish.
        """
        if homo is not None and zero_at is not None:
            raise InputError("give homo or zero_at, not both")
        v_xc = self.v_s - self.v_ext - self.v_h
        if homo is not None:
            shift = number("homo", homo) - self.homo
        elif zero_at is not None:
            shift = -float(v_xc(self.basis.system.cell.point("zero_at", zero_at)).item())
        else:
            shift = -v_xc.mean
        edges = self.band_edges and replace(
            self.band_edges,
            valence_level=self.band_edges.valence_level + shift,
            conduction_level=self.band_edges.conduction_level + shift,
        )
        return replace(
            self,
            v_s_components=self.v_s_components.with_scalar(self.v_s + shift),
            v_xc_components=self.v_xc_components.with_scalar(v_xc + shift),
            bands=self.bands + shift,
            fermi_level=self.fermi_level + shift,
            band_edges=edges,
        )

    def gap_in_words(self) -> str:
        """The fundamental gap with its error and unit, or what stands for it."""
        unit, name = (None, "eV") if self.basis.system.atoms else (1.0, "hartree")
        if self.occupied_width is not None and self.fundamental_gap != 0:
            width = with_error(self.occupied_width, self.occupied_width_error, unit)
            return f"a metal of occupied width {width} {name}"
        if self.fundamental_gap is not None:
            return f"gap {with_error(self.fundamental_gap, self.fundamental_gap_error, unit)} {name}"
        if self.gap is None:
            return "gap withheld"
        return f"gap on the mesh {with_error(self.gap, self.gap_error, unit)} {name}"

    def _facts(self) -> list[str]:
        error = [] if self.errors is None else [f"error of {self.rest_name} about {self.errors.total:.0e}"]
        residual, gap = f"residual {self.residual:.1e}", self.gap_in_words()
        if self.gap is not None and self.gap_error is None:
            residual, gap = super()._facts()
        return [
            residual,
            gap,
            f"ε {self.epsilon:g}",
            *[f"λ {self.coupling:g}"] * self.is_correlated,
            *[f"guide {self.guide}"] * bool(self.guide),
            *error,
        ]

    def __str__(self) -> str:
        lines = [f"  {name} is withheld, because {reason}" for name, reason in self.withheld.items()]
        lines += [f"  not in the error: {each}" for each in self.not_covered]
        return "\n".join([super().__str__(), *lines])
