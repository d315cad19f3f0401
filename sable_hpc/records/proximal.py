"""What the solver gives at one ε: the proximal density, with its potentials."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import fast_length
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.model.samples import interpolant
from sable_hpc.solvers.results import Result, gap_within_spins, gaps


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Proximal(Result):
    """The released names are views: the spins' mean, and in `*_spin` half of their difference."""

    reference_components: SpinField
    epsilon: float
    xi: float
    u_components: SpinField
    v_s_components: SpinField
    v_xc_components: SpinField
    distance: float
    density_bound: float  # on ‖ρ - ρ^ε‖_X, from the residual
    potential_bound: float  # on ‖u - u^ε‖_X*
    coupling: float = 0.0
    interaction_energy: float | None = None  # W of the model's state, per cell
    gap_is_within_spins: bool | None = None  # None in files of formats 1 to 3
    withheld: dict[str, str] = field(default_factory=dict)

    @property
    def reference(self) -> Field:
        return self.reference_components.scalar

    @property
    def reference_magnetisation(self) -> Field | None:
        return self.reference_components.polarisation

    @property
    def u(self) -> Field:
        return self.u_components.scalar

    @property
    def u_spin(self) -> Field | None:
        return self.u_components.polarisation

    @property
    def v_s(self) -> Field:
        return self.v_s_components.scalar

    @property
    def v_rest(self) -> Field:
        """v_s less v_ext and v_H, which is v_xc unless it has absorbed a foreign term."""
        return self.v_xc_components.scalar

    @property
    def v_xc(self) -> Field | Any:
        return None if "v_xc" in self.withheld else self.v_rest

    @property
    def v_spin(self) -> Field | None:
        """Of v_s and of v_xc alike."""
        return self.v_xc_components.polarisation

    @property
    def b_xc(self) -> tuple[Field, ...] | None:
        return None if "b_xc" in self.withheld else self.v_xc_components.vector

    @cached_property
    def torque(self) -> tuple[Field, ...] | None:
        if (magnetisation := self.reference_components.vector) is None or self.b_xc is None:
            return None
        space = self.basis.fields
        shape = [
            fast_length(3 * n // 2) for n in space.exact_shape
        ]  # so that no wave of the product folds back
        left, right = ([each.sample(shape)[1] for each in vector] for vector in (magnetisation, self.b_xc))
        return tuple(space.field(interpolant(each, space.m)) for each in np.cross(left, right, axis=0))

    @property
    def spins_are_tied(self) -> bool:
        """Whether anything fixes the constant between the spins' potentials, and so a gap across both."""
        if self.gap_is_within_spins is None:
            return self.gap == gaps(self.basis, self.bands)["gap"]
        return not self.gap_is_within_spins

    def gap_of(self, bands: np.ndarray, basis: PlaneWaveBasis | None = None) -> float:
        """The gap of other levels, on this basis or another, defined as this result's is."""
        basis = basis or self.basis
        return gaps(basis, bands)["gap"] if self.spins_are_tied else gap_within_spins(basis, bands)

    @property
    def lieb(self) -> float:
        """T + λ W of the model's state with its projectors, per cell. It tends to F_λ[reference] as ε → 0."""
        of_orbitals = self.energy.kinetic + (self.energy.non_local or 0.0) + (self.energy.one_centre or 0.0)
        return of_orbitals + self.coupling * (self.interaction_energy or 0.0)

    @property
    def is_correlated(self) -> bool:
        return self.coupling > 0


def fermi_surface_weights(result: Proximal) -> np.ndarray:
    """Σ |f (1 - f)| for each spin, which is small for one that has a gap."""
    partly = np.abs(result.occupations * (1 - result.occupations)).sum(axis=1)
    return partly.reshape(result.basis.k.spins, -1) @ result.basis.k_weights
