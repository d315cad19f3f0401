"""The frozen record of an embedding, on the host."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from sable_hpc.basis.error_band import COVERAGE, ErrorBand, as_band
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.records.errors import Errors, Scan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EmbeddedFragment:
    """One fragment's self-consistent ground state in the embedding potential, in hartree and bohr.

    Attributes:
        atoms: Counted from 0; for a model, the terms of its potential.
        electrons: Per cell.
        charge: Its atoms' valence less `electrons`.
        moment: With spin, the electrons of spin up less those of spin down.
        energy: Its free energy per cell, with `potential_energy` and its own ions' energy.
        energy_error: The half-width that the potential's error gives it.
        potential_energy: The integral of `v_emb` with its density.
        fermi_levels: Of each spin; NaN for one without electrons.
        levels: (spin, k, band), at the embedding's `basis.k_fractional`.
        occupations: Likewise, from 0 to 1.
    """

    atoms: tuple[int, ...]
    electrons: float
    energy: float
    potential_energy: float
    fermi_levels: tuple[float, ...]
    levels: np.ndarray
    occupations: np.ndarray
    density_components: SpinField
    charge: float | None = None
    moment: float | None = None
    energy_error: float | None = None

    @property
    def density(self) -> Field:
        """Of both spins."""
        return self.density_components.scalar

    def __repr__(self) -> str:
        facts = f"{self.electrons:g} electrons, energy {self.energy:.6f}"
        return f"EmbeddedFragment(atoms {list(self.atoms)}, {facts})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Embedding:
    """The potential in which the fragments' densities sum to the whole's, in hartree and bohr.

    Attributes:
        converged: Check it before you use the rest.
        failure: Why it is not converged, and what helps.
        notes: Every caveat of the log.
        basis: The whole's, with the symmetry that the partition keeps.
        fragments: Each `EmbeddedFragment`, in the order given, and then the rest.
        misplaced: The integral of |Σ ρ_K - ρ_ref|, summed over the spins, over the number of electrons.
        misplaced_without: The same without the potential, and before any flow of electrons.
        v_emb_rms: The potential's standard deviation over the electrons.
        errors: Its error by parts, in the same measure.
        error_bands: The confidence band of each spin's potential.
        error_changes: (change, component, G): changes of the potential, each of one standard error.
        total_energy: The whole's, per cell.
        functional: Of the fragments.
        temperature: The width of their smearing.
        smearing: Its kind.
        one_chemical_potential: Whether their electrons were free to flow.
        epsilon: The strength of the regularisation.
        scan: The continuation in ε, if it was chosen.
        band_limited: Whether the prior has the high-G penalty.
        distance: From Σ ρ_K to ρ_ref, in X.
        residual: The certificate of the last solve.
        iterations: Of the maximiser.
        eigensolves: Of the fragment that took most.
        seconds: The solver's time.
    """

    basis: PlaneWaveBasis
    converged: bool
    fragments: tuple[EmbeddedFragment, ...]
    reference_components: SpinField
    v_emb_components: SpinField
    misplaced: float
    misplaced_without: float
    v_emb_rms: float
    temperature: float
    smearing: str
    one_chemical_potential: bool
    epsilon: float
    band_limited: bool
    distance: float
    residual: float
    iterations: int
    eigensolves: int
    functional: str | None = None
    total_energy: float | None = None
    errors: Errors | None = None
    error_bands: tuple[ErrorBand, ...] = ()
    error_changes: np.ndarray | None = None
    scan: Scan | None = None
    failure: str | None = None
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def v_emb(self) -> Field:
        """With zero mean over the cell; with spin, the mean of the two."""
        return self.v_emb_components.scalar

    @property
    def v_emb_by_spin(self) -> tuple[Field, ...]:
        """One potential, or those of up and down."""
        return self.v_emb_components.potentials()

    @property
    def v_emb_band(self) -> ErrorBand | None:
        """The half-width of `v_emb` at every point; with spin, the wider of the two."""
        if len(self.error_bands) < 2:
            return next(iter(self.error_bands), None)
        return as_band(np.max([each.sample()[1] for each in self.error_bands], axis=0), self.basis.fields)

    @property
    def v_emb_error(self) -> float | None:
        """A typical half-width: 1.645 times the parts of `errors`, summed in squares."""
        parts = () if self.errors is None else filter(None, vars(self.errors).values())
        return None if self.errors is None else COVERAGE * math.hypot(*(each.value for each in parts))

    @property
    def reference(self) -> Field:
        """The whole's density."""
        return self.reference_components.scalar

    @property
    def misfit_components(self) -> SpinField:
        return reduce(add, (each.density_components for each in self.fragments)) - self.reference_components

    @property
    def misfit(self) -> Field:
        """The fragments' densities less the whole's."""
        return self.misfit_components.scalar

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        facts = f"{self.misplaced:.2%} misplaced, rms {self.v_emb_rms:.3f}, ε = {self.epsilon:g}"
        return f"Embedding({status}, {len(self.fragments)} fragments, {facts})"
