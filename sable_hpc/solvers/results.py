"""The plain records that the solvers return. They live on the host, and cover all k-points on every rank."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.model import units
from sable_hpc.model.rounding import with_error
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.stored_rows import StoredRows, whole
from sable_hpc.solvers.random_phase import RandomPhase


def _part(name: str) -> Any:
    return property(lambda energies: energies.get(name))


class Energies(Mapping[str, float]):
    """In hartree per cell, and not weighted by α or λ. It maps the name of every term to its energy.

    These are attributes too, and None where the model lacks the term.

    Attributes:
        kinetic: T.
        external: Of the local external potential.
        hartree: E_H.
        exchange: Fock's E_x, which is 0 in DFT and in an inversion's model.
        total: The sum of the parts. An inversion's model has no exchange or correlation, so its total is no
            physical energy: see `decomposition`.
        non_local: Of the pseudopotentials' projectors.
        xc: Of a functional.
        correlation: W of a correlated state, less its density matrix's E_H and E_x.
        one_centre: Of PAW's spheres.
        ions: Ewald's sum.
        smearing: -T S, with atoms or a functional, as other codes of solids count it.
    """

    kinetic, external, hartree, exchange = map(_part, ("kinetic", "external", "hartree", "exchange"))
    non_local, xc, correlation = map(_part, ("non_local", "xc", "correlation"))
    one_centre, ions, smearing = map(_part, ("one_centre", "ions", "smearing"))

    def __init__(self, parts: Mapping[str, float]) -> None:
        self._parts = {"exchange": 0.0, **parts}

    @property
    def total(self) -> float:
        return math.fsum(self._parts.values())  # the same in any order

    def __getitem__(self, name: str) -> float:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        return f"Energies({', '.join(f'{name}={value}' for name, value in self.items())}, total={self.total})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What ground states and inversions share, in hartree and bohr.

    Arrays are at `basis.k_fractional`. Along their first axis, all k of spin up precede those of down.

    Attributes:
        converged: Check it before you use the rest.
        failure: Why it is not converged, and what helps.
        notes: Every caveat of the log.
        basis: With the system, and the symmetry that was used.
        method: The solver.
        iterations: Of the solver.
        residual: The norm of [F, P] for a ground state, and the certificate for an inversion.
        occupations: (k, band), from 0 to 1.
        bands: (k, band).
        gap: The lowest empty level of the mesh less the highest full one, or 0.
        fermi_level: With spin, the higher of the two.
        temperature: The width of the smearing.
        smearing: Its kind.
        energy: The parts and their `total`, per cell.
        value: Of the functional that was minimised.
        alpha: The share of the local external potential.
        gamma: The screening of the norm.
        applications: Of a Hamiltonian to one orbital.
        seconds: The solver's time.
    """

    basis: PlaneWaveBasis
    method: str
    converged: bool
    iterations: int
    residual: float
    density_components: SpinField
    stored_orbitals: StoredRows
    occupations: np.ndarray
    bands: np.ndarray
    gap: float
    fermi_level: float
    temperature: float
    energy: Energies
    value: float
    alpha: float
    gamma: float
    smearing: str = "fermi-dirac"
    failure: str | None = None
    applications: int = 0
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def density(self) -> Field:
        """Of both spins, per bohr^d."""
        return self.density_components.scalar

    @property
    def magnetisation(self) -> Field | None:
        """ρ↑ - ρ↓, if the spins are free."""
        return self.density_components.polarisation

    @property
    def magnetisation_vector(self) -> tuple[Field, ...] | None:
        """Of non-collinear spins: the Cartesian components of ⟨σ⟩ per bohr³."""
        return self.density_components.vector

    @cached_property
    def orbitals(self) -> np.ndarray:
        """(k, band, G), at `basis.m`: the occupied bands and the next. A spinor has each G twice.

        They are orthonormal, so with ultrasoft or PAW data sets they are S^½ ψ. A large cell's are read from
        its file when they are first asked for. If they are so large that the solver's ranks have kept their
        shares, every rank must ask.
        """
        return whole(self.stored_orbitals)

    @property
    def is_correlated(self) -> bool:
        """Whether `orbitals` are the fullest natural orbitals of a correlated state, which has no levels.

        `bands` then holds their mean-field energies, and `gap` is the lowest excitation of the supercell.
        """
        return self.method in ("fci", "ccsd")

    @property
    def v_ext(self) -> Field:
        """The external potential, with the pseudopotentials' local part."""
        return self.basis.v_ext

    @property
    def v_h(self) -> Field:
        """The Hartree potential of `density`."""
        return self.basis.hartree_potential(self.density)

    @property
    def homo(self) -> float:
        """The highest level that holds a thousandth of an electron pair or more."""
        return float(self.bands[self.occupations >= 1e-3].max())

    @property
    def direct_gap(self) -> float:
        """The least gap at one k-point of the mesh and one spin, in hartree; 0 if `gap` is."""
        return self._mesh_gap("direct_gap")

    @property
    def gamma_gap(self) -> float | None:
        """The gap at Γ, in hartree, if Γ is on the mesh."""
        return self._mesh_gap("gamma_gap")

    def _mesh_gap(self, name: str) -> Any:
        return None if self.gap is None else gaps(self.basis, self.bands, self.gap)[name]

    @property
    def spin_densities(self) -> tuple[Field, Field]:
        """ρ↑ and ρ↓."""
        half = 0.0 if self.magnetisation is None else self.magnetisation / 2
        return self.density / 2 + half, self.density / 2 - half

    @property
    def moment(self) -> float:
        """Electrons of spin up less those of spin down, per cell; or the length of the total moment."""
        if self.magnetisation_vector is not None:
            return math.hypot(*(each.integral for each in self.magnetisation_vector))
        return self.basis.system.unpaired or 0.0

    @property
    def absolute_moment(self) -> float:
        """The integral of |ρ↑ - ρ↓|, or of the magnetisation's length, over the cell."""
        squares = sum(np.asarray(each) ** 2 for each in self.density_components.components[1:])
        return float(np.sqrt(squares).mean() * self.basis.system.cell.volume)

    @property
    def error_bands(self) -> tuple[ErrorBand, ...]:
        return ()

    def _facts(self) -> list[str]:
        in_ev = f" ({self.gap / units.ELECTRONVOLT:.3f} eV)" * bool(self.basis.system.atoms)
        return [f"residual {self.residual:.1e}", f"gap {self.gap:.6f}{in_ev}"]

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        return f"{type(self).__name__}({', '.join([status, *self._facts()])})"

    def __str__(self) -> str:
        return "\n".join([repr(self), *(f"  note: {note}" for note in self.notes)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _of_rpa(name: str) -> Any:
    return property(lambda state: state.rpa and getattr(state.rpa, name))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroundState(Result):
    """A minimum of the energy: Hartree-Fock's, a functional's, an OEP's, a correlated one, or the paper's.

    It has the attributes of every `Result`, and these.

    Attributes:
        lambda_h: The share of the Hartree energy.
        lambda_x: The share of Fock exchange. For a hybrid it is 1, and the functional sets the share.
        zeta: The weight of the penalty.
        functional: Its name, for a Kohn-Sham state.
        stability: In words, which tests of the minimum were made.
        v_x_band: For the OEP, the error of `v_x` at every point.
        rpa: For RPA, its settings and gaps, as a `RandomPhase`. The next four are taken from that.
        discontinuity (float | None): Of v_xc.
        discontinuity_error (float | None): Its half-width.
        quasiparticle_gap (float | None): The gap that is to be compared with experiment.
        quasiparticle_gap_error (float | None): Its half-width.
    """

    lambda_h: float
    lambda_x: float
    zeta: float
    v_local_components: SpinField
    v_tau_components: SpinField | None = None  # ∂e/∂τ of a meta-GGA
    functional: str | None = None
    stability: str | None = None
    v_x_band: ErrorBand | None = None
    rpa: RandomPhase | None = None
    ledger: dict[str, np.ndarray] = field(default_factory=dict)  # the finished pieces of a stopped RPA

    discontinuity, discontinuity_error = map(_of_rpa, ("discontinuity", "discontinuity_error"))
    quasiparticle_gap, quasiparticle_gap_error = map(
        _of_rpa, ("quasiparticle_gap", "quasiparticle_gap_error")
    )

    @property
    def v_local(self) -> Field:
        """The local part of the Fock operator, in hartree."""
        return self.v_local_components.scalar

    @property
    def v_local_spin(self) -> Field | None:
        """Half of its difference between the spins."""
        return self.v_local_components.polarisation

    @property
    def kind(self) -> str:
        """As the key of a case's reference."""
        if self.functional:
            return "dft"
        return self.method if self.method in ("fci", "ccsd", "oep", "rpa") else "hartree-fock"

    @property
    def has_local_potential(self) -> bool:
        """Whether its electrons are independent, and feel neither Fock exchange nor a meta-GGA."""
        return not (self.is_correlated or self.has_fock_exchange or self.v_tau_components)

    @property
    def has_fock_exchange(self) -> bool:
        return self.method not in ("oep", "rpa") and bool(self.lambda_x and self.basis.system.strength)

    @property
    def exchange_potentials(self) -> tuple[Field, ...]:
        """The whole optimised potential, by spin; for RPA it has correlation too."""
        whole = None if self.v_x is None else self.v_xc
        return () if whole is None else self.v_local_components.with_scalar(whole).potentials()

    @property
    def optimised_parts(self) -> dict[str, tuple[Field, ...]]:
        """Its "v_x", and for RPA its "v_c"."""
        if self.rpa is None:
            return {"v_x": self.exchange_potentials}
        exchange = self.rpa.v_x_components.potentials()
        rest = (whole - part for whole, part in zip(self.exchange_potentials, exchange, strict=True))
        return {"v_x": exchange, "v_c": tuple(rest)}

    @property
    def error_bands(self) -> tuple[ErrorBand, ...]:
        return () if self.v_x_band is None else (self.v_x_band,) * self.basis.spin.channels

    @property
    def v_x(self) -> Field | None:
        """The optimised effective potential of exchange, with zero mean; with spin, the mean of the two."""
        if self.rpa is not None:
            return self.rpa.v_x_components.scalar
        return self.v_xc if self.method == "oep" else None

    @property
    def v_xc(self) -> Field | None:
        """`v_local` less v_ext and v_H, with zero mean, if the whole potential is local."""
        rest = self.v_local - self.v_ext - self.v_h
        return rest - rest.mean if self.has_local_potential else None

    @property
    def v_c(self) -> Field | None:
        """For RPA, the rest of `v_xc` beside `v_x`."""
        return None if self.rpa is None or self.v_xc is None else self.v_xc - self.rpa.v_x_components.scalar

    @property
    def spin_squared(self) -> float | None:
        """⟨S²⟩ of an unrestricted Hartree-Fock determinant, over the whole Born-von Karman supercell."""
        basis, f = self.basis, self.occupations
        if basis.k.spins == 1 or self.functional is not None or self.is_correlated or (f * (1 - f)).any():
            return None
        up, down = np.split(self.orbitals * f[:, :, None], 2)
        paired = basis.k_weights @ (np.abs(up @ down.conj().swapaxes(1, 2)) ** 2).sum(axis=(1, 2))
        cells = len(basis.mesh.points)
        return float((cells * self.moment / 2) ** 2 + cells * (basis.system.electrons / 2 - paired))

    def _facts(self) -> list[str]:
        facts = [*super()._facts(), f"energy {self.energy.total:.8f}"]
        if self.quasiparticle_gap is not None:
            unit, name = (None, "eV") if self.basis.system.atoms else (1.0, "hartree")
            gap = with_error(self.quasiparticle_gap, self.quasiparticle_gap_error, unit)
            facts.append(f"quasiparticle gap {gap} {name}")
        return facts


def band_edges(basis: PlaneWaveBasis, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last full and the first empty level of each block; the same where a band is partly filled."""
    filled = np.repeat(basis.system.bands_filled, len(bands) // basis.k.spins)
    rows, last = np.arange(len(bands)), np.ceil(filled).astype(int) - 1
    return np.where(last < 0, -np.inf, bands[rows, last]), bands[rows, np.floor(filled).astype(int)]


def gap_within_spins(basis: PlaneWaveBasis, bands: np.ndarray) -> float:
    """The lesser of the two spins' own gaps, which no constant between their potentials changes."""
    top, bottom = (each.reshape(basis.k.spins, -1) for each in band_edges(basis, bands))
    return max(0.0, float((bottom.min(axis=1) - top.max(axis=1)).min()))


def gaps(basis: PlaneWaveBasis, bands: np.ndarray, gap: float | None = None) -> dict[str, Any]:
    """On the mesh. A metal has none."""
    (top, bottom), at_gamma = band_edges(basis, bands), ~basis.k.whole.any(axis=1)
    gap = max(0.0, float(bottom.min() - top.max())) if gap is None else gap
    direct, central = bottom - top, (bottom - top)[at_gamma]
    return {
        "gap": gap,
        "direct_gap": float(direct.min()) * (gap > 0),
        "gamma_gap": float(central.min()) * (gap > 0) if central.size else None,
    }


def describe(state: State, density: Array, shifts: tuple[float, ...] = (0.0, 0.0)) -> dict[str, Any]:
    """The fields of a result that follow from its state, with each spin's levels shifted. Collective."""
    basis, filling = state.hamiltonian.basis, state.filling
    k, count = basis.k, min(max(filling.active, basis.occupied) + 1, basis.fewest_waves)
    bands, filled, rho = basis.backend.all_to_host(
        k.unfold(state.energies[:, :count] + k.per_block(shifts)),
        k.unfold(filling.occupations),
        density,
    )
    occupations = np.zeros_like(bands)
    occupations[:, : filling.active] = filled
    return {
        "basis": basis,
        "density_components": basis.spin_field_on_host(rho),
        "stored_orbitals": state.orbitals.first(count).stored(),
        "occupations": occupations,
        "bands": bands,
        "gap": gaps(basis, bands)["gap"],
        "fermi_level": max(level + shift for level, shift in zip(filling.fermi_levels, shifts, strict=False)),
        "smearing": filling.smearing.name,
    }
