"""The Fourier components of v_xc, and the diagonal of the Kohn-Sham response χ₀, each with its own error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.levels import Changes, require_levels
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SIGNS
from sable_hpc.errors import InputError, finite_array
from sable_hpc.forward.kohn_sham import IndependentElectrons, StateIterate
from sable_hpc.inversion.prior import Prior
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.observables.levels import Solved
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.results import GroundState

_POOLED = 33  # waves of the nearest lengths, of which half are the opposites of the others
_FORBIDDEN = 1e-12  # of the largest squared error: symmetry lets such a wave have none
_ACCURACY = 1e-7  # of the orbitals, and of their first-order change


@dataclass(frozen=True, kw_only=True, eq=False)
class FourierComponents:
    """Coefficients f_G of f(r) = Σ f_G exp(iG·r).

    Attributes:
        m: (n, d) integers, with G = m · (b1, b2, b3).
        q: |G|, (n,), in 1/bohr.
        values: (spin, n), with one row, or those of up and down. v_xc's are complex.
        errors: The half-widths, as radii in the complex plane. None if they are not known.
    """

    m: np.ndarray
    q: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None


def places_of(basis: PlaneWaveBasis, m: Any) -> np.ndarray:
    """Among the fields' waves. By default one of each pair ±G within the orbitals' cut-off, by length."""
    space = basis.fields
    is_covered = (space.g_squared > 0) & (
        basis.settings.resolves_potential | (space.g_squared <= 2 * basis.e_cut)
    )
    if m is None:
        places = np.flatnonzero(is_covered & (space.g_squared <= 2 * basis.e_cut))
        places = places[places > space.origin]
        return places[np.argsort(np.round(space.g_squared[places], 9), kind="stable")]
    given = finite_array("m", m)
    if not given.size or given.size % space.cell.dimension or (given % 1).any():
        raise InputError(f"m must hold {space.cell.dimension} whole number(s) for each Fourier component")
    indices = np.clip(given, -(2**30), 2**30).astype(int).reshape(-1, space.cell.dimension)
    places = space.index(indices)
    for wave in indices[(places < 0) | ~is_covered[places]]:
        raise InputError(
            f"no density determines the Fourier component m = {wave.tolist()}: it is 0, or beyond the cut-off"
        )
    return places


def density_per_potential(result: Inversion, response: np.ndarray) -> np.ndarray:
    """By how much the reference must change to move each wave of v_xc by 1, if -χ₀ is the `response`."""
    basis = result.basis
    with basis.working():
        density = basis.vector(result.reference_components)
        problem = Prior.of(result).problem(basis, density, result.epsilon, result.alpha, result.xi)
        penalty = basis.backend.to_host(problem.penalty.kernel)[: len(basis.fields.m)]
    hartree = basis.system.interaction(basis.fields.g_squared)
    return (response + (1 + result.xi * hartree * response) / penalty) / (1 + hartree * response)


def pooled_squares(result: Inversion, changes: np.ndarray) -> np.ndarray:
    """Σ |δv_G|² over `changes` (change, G), as the waves of about each one's length have it on average.

    A few draws of noise leave a single wave's sum uncertain. Its neighbours' noise in the density is alike.
    """
    from scipy.ndimage import uniform_filter1d

    space, kinetic = result.basis.fields, result.energy.kinetic / result.basis.system.electrons
    of_a_gas = result.density.mean / (space.g_squared / 4 + kinetic)  # about -χ₀, be it hot or cold
    factors = density_per_potential(result, of_a_gas) ** 2
    squares = (np.abs(changes) ** 2).sum(axis=0) * factors
    places = np.flatnonzero((squares > _FORBIDDEN * squares.max()) & (space.g_squared > 0))
    places = places[np.argsort(space.g_squared[places], kind="stable")]
    squares[places] = uniform_filter1d(squares[places], _POOLED)
    return np.maximum(squares, 0) / factors


def fourier_components(result: Inversion, m: Any = None) -> FourierComponents:
    """The Fourier components of an inversion's v_xc, in hartree.

    Args:
        result: An inversion.
        m: The Miller indices (n, d). By default one of each pair ±G up to the orbitals' cut-off.
    """
    if not isinstance(result, Inversion):
        raise InputError(f"fourier_components takes an inversion, not a {type(result).__name__}")
    result.require_v_xc("its components are not v_xc's")
    space, places, kept = result.basis.fields, places_of(result.basis, m), result.error_fields
    values = np.array([each.coefficients[places] for each in result.by_spin("v_xc")])
    errors = None
    if kept is not None and kept.changes is not None:
        mixing = SIGNS[: len(values), : len(values)]
        changes, noise = (mixing @ each[:, : len(values)] for each in (kept.changes, kept.of_density))
        squares = [
            np.maximum((np.abs(changes[:, spin]) ** 2).sum(axis=0), pooled_squares(result, noise[:, spin]))
            for spin in range(len(values))
        ]
        errors = np.hypot(COVERAGE * np.sqrt(squares)[:, places], kept.uniform)
    return FourierComponents(
        m=space.m[places], q=np.sqrt(space.g_squared[places]), values=values, errors=errors
    )


class Probe:
    """A result's electrons, with only the symmetry that one wave of the potential leaves. Collective."""

    def __init__(self, result: Solved, place: int) -> None:
        require_levels(result)
        if isinstance(result, GroundState) and not result.has_local_potential:
            raise InputError("this ground state has no local potential: invert its density for χ₀")
        space, self.result = result.basis.fields, result
        wave = np.arange(len(space.m)) == place
        self.cosine, self.sine = (
            space.field(each * wave + np.conj(each) * wave[::-1]) for each in (0.5, -0.5j)
        )
        self.basis = result.basis.with_symmetry_of([self.cosine, self.sine])[0]
        is_local = getattr(result, "aufbau", None) == "local"
        self._electrons = IndependentElectrons(self.basis, SMEARINGS[result.smearing], is_local)
        v_s = result.v_local_components if isinstance(result, GroundState) else result.v_s_components
        self.own = self._electrons.ground_state(self.basis.vector(v_s), result.temperature, None, _ACCURACY)
        if not self.own.is_smooth:
            raise InputError("without a gap or a smearing the response has no limit: give a temperature")

    def moved(self, change: Array) -> StateIterate:
        return self._electrons.ground_state(
            self.own.potential + change, self.result.temperature, self.own, _ACCURACY
        )

    def response(self, potential: Field, electrons: StateIterate | None = None) -> Array:
        """χ₀ δv, as a solver's vector."""
        return -(electrons or self.own).respond(self.basis.vector(potential), _ACCURACY)

    def diagonal(self, electrons: StateIterate | None = None) -> float:
        """χ₀(G, G)."""
        waves = self.cosine, self.sine
        return sum(float(self.basis.vector(each) @ self.response(each, electrons)) for each in waves)


def chi0(result: Solved, m: Any) -> FourierComponents:
    """The static response χ₀(G, G) of the Kohn-Sham electrons' total density, per hartree and bohr^d.

    It is negative, and exact for the result's mesh and cut-off. Any other q needs a supercell that holds it.

    Args:
        result: An inversion, or a ground state that has a local potential.
        m: The Miller indices (n, d) of the wave vectors.
    """
    require_levels(result)
    if m is None:
        raise InputError("m must name the Fourier components")
    space, places, changes = result.basis.fields, places_of(result.basis, m), Changes.of(result)
    values, errors = [], []
    with result.basis.working():
        for place in places:
            probe = Probe(result, place)
            values.append(probe.diagonal())
            if changes is not None:
                moved = (probe.diagonal(probe.moved(each)) for each in changes.vectors)
                moves = np.array(list(moved)) - values[-1]
                # χ₀ is about -ρ over an excitation energy, which an error of unknown shape may move.
                per_hartree = values[-1] ** 2 / result.density.mean
                errors.append(changes.half_widths(moves, per_hartree))
    return FourierComponents(
        m=space.m[places],
        q=np.sqrt(space.g_squared[places]),
        values=np.array([values]),
        errors=np.array([errors]) if errors else None,
    )
