"""The one interface behind which every source of a density sits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import number
from sable_hpc.model.levels import Levels
from sable_hpc.model.premises import FailedPremise
from sable_hpc.model.samples import Samples
from sable_hpc.model.statement import Statement
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState


def physical_energy(state: GroundState) -> float | None:
    """With -T S. A state of the paper's modified energy has none."""
    is_physical = (state.alpha, state.lambda_h, state.zeta) == (1, 1, 0) and (
        state.functional or state.lambda_x == 1
    )
    return state.value if is_physical else None


@dataclass(frozen=True, kw_only=True)
class Reference:
    """A density on a basis, and what is known of it."""

    basis: PlaneWaveBasis  # with the symmetry and the components that the density has
    components: SpinField  # of the density
    notes: tuple[str, ...] = ()
    failed_premises: tuple[FailedPremise, ...] = ()
    statement: Statement | None = None  # of the calculation, for the audit
    stated_density: Field | None = None  # of which that speaks, before anything was added to it
    native: bool = False  # whether it is known to be of this very mesh and cut-off
    same_basis: bool = False  # the user's word that it is
    functional: str = ""  # that made it, by its own code's name, if that is known
    local: bool | None = None  # whether a local potential made it in this very basis, if that is known
    noise_level: float | None = None  # its error in X, if that is known
    scf_error: float = 0.0  # in X, from the calculation's own lack of self-consistency
    levels: Levels | None = None  # the calculation's own
    correction: SpinField | None = None  # what a baseline has added, or what has been added to ours
    sphere_radii: np.ndarray | None = None  # by atom, within which the density is not the data's
    baseline_functional: str | None = None  # of our own density, if the data give only a change of it
    total_energy: float | None = None  # per cell
    dispersion: float = 0.0  # the part of that which is a correction such as Grimme's
    boundary_energy: float = 0.0  # of a correction for a vacuum or a net charge, beyond that of its potential
    ramp: tuple[int, float, float] | None = None  # a dipole correction's axis, start and width
    # Of its electrostatics; or "sheet", "molecule", "esm" (two vacua) or "electrode" (a metal or a gate).
    boundary: str = "periodic"
    error_bars: Samples | None = None
    grid: tuple[int, ...] = ()  # the shape of the one that it came on, if it had one
    state: GroundState | None = None  # if it was computed here

    @property
    def density(self) -> Field:
        return self.components.scalar

    @property
    def has_this_basis(self) -> bool:
        return self.native or self.same_basis

    @property
    def semilocal_functional(self) -> str:
        """The LDA or GGA that made it, beside any Hubbard term, as `functional_named` takes it; or ""."""
        if self.state is not None:
            return self.functional if self.state.has_local_potential else ""
        return "" if self.statement is None else self.statement.functional

    @property
    def true_levels(self) -> Levels | None:
        """The calculation's own, if they are those of the Kohn-Sham potential that is sought."""
        return self.levels if self.local and self.has_this_basis else None

    def with_total_energy(self, given: float | None) -> "Reference":
        """The user's takes the place of any that came with the density."""
        if given is None:
            return self
        return replace(self, total_energy=number("total_energy", given), dispersion=0.0)

    @classmethod
    def of(cls, state: GroundState) -> "Reference":
        return cls(
            basis=state.basis,
            components=state.density_components,
            native=True,
            local=state.has_local_potential,
            functional=state.functional or "",
            noise_level=0.0,
            total_energy=physical_energy(state),
            state=state,
        )


class Computed(ABC):
    """A ground state of the case's own system. The workflow checkpoints it, stores it and resumes it."""

    kind: str  # as in the case file
    title: str

    def check(self, basis: PlaneWaveBasis) -> None:
        """Refuse at once what `solve` could not do."""
        basis.check_memory()

    @abstractmethod
    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState: ...
