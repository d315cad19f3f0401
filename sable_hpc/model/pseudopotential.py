"""A norm-conserving, ultrasoft or PAW pseudopotential on a radial grid, and its Fourier transforms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.polynomial import chebyshev

from sable_hpc.errors import InputError
from sable_hpc.model.harmonics import gaunt, real_harmonics
from sable_hpc.model.radial_grid import RadialGrid
from sable_hpc.model.spinors import spin_angle_functions

HIGHEST_L = 3


@dataclass(frozen=True)
class _Series:
    """Of Chebyshev polynomials, for 0 ≤ q ≤ `most`."""

    coefficients: np.ndarray
    most: float

    def __call__(self, q: np.ndarray) -> np.ndarray:
        return chebyshev.chebval(2 * q / self.most - 1, self.coefficients)


def _diagonalised(projectors: np.ndarray, kinds: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """The diagonal of D, for which the `projectors` of each kind are mixed in place."""
    diagonal = np.zeros(len(kinds))
    for kind in set(kinds.tolist()):
        own = kinds == kind
        diagonal[own], mixing = np.linalg.eigh(coupling[np.ix_(own, own)])
        projectors[own] = mixing.T @ projectors[own]
    return diagonal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartialWaves:
    """What a PAW data set has beyond an ultrasoft one, on the pseudopotential's grid."""

    all_electron: np.ndarray  # (p, r): r φ_p(r), and zero outside the sphere
    smooth: np.ndarray  # (p, r)
    core: np.ndarray  # (r,): the all-electron core's density
    occupations: np.ndarray  # (p,), of the free atom
    radius: float  # of the sphere


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Pseudopotential:
    """v_local(r) + Σ_pq D_pq Σ_m |β_p Y_lm⟩⟨β_q Y_lm|, in hartree and bohr."""

    element: str
    valence: float
    name: str = ""  # of its file or family
    grid: RadialGrid
    local: np.ndarray  # (r,)
    projectors: np.ndarray  # (p, r): r β_p(r)
    angular_momenta: np.ndarray  # (p,)
    coupling: np.ndarray  # (p, p): D, which is diagonal if the pseudopotential conserves the norm
    core: np.ndarray  # (r,): the density of the core correction, or zeros
    atomic_density: np.ndarray  # (r,): 4π r² ρ(r) of the free atom, or zeros if it is not known
    augmentation: np.ndarray | None = None  # (L, p, p, r): r² Q_pq^L(r), if it is ultrasoft or PAW
    partial_waves: PartialWaves | None = None
    reach: int = 0  # the points over which an augmented data set's β and Q are integrated
    counts_last_point: bool = True  # whether an even number of them counts in full, as from pw.x 7.5 on
    total_momenta: np.ndarray | None = None  # (p,): j, if it has spin-orbit coupling; 0 stands for both
    relativistic: "Pseudopotential | None" = None  # the one with spin-orbit coupling that it was made from
    packed_upf: np.ndarray | None = None  # its whole UPF file, packed by zlib, for other programs

    @classmethod
    def from_tables(
        cls,
        element: str,
        valence: float,
        r: np.ndarray,
        steps: np.ndarray,
        local: np.ndarray,
        projectors: list[tuple[int, np.ndarray]],
        coupling: np.ndarray,
        core: np.ndarray | None = None,
        atomic_density: np.ndarray | None = None,
        augmentation: np.ndarray | None = None,
        partial_waves: PartialWaves | None = None,
        total_momenta: list[float] | None = None,
    ) -> "Pseudopotential":
        """From projectors (l, r β) coupled by the matrix D. Without `augmentation` D is diagonalised."""
        if len(r) < 3 or (np.diff(r) <= 0).any() or r[0] < 0 or len(steps) < len(r) or len(local) < len(r):
            raise InputError("its radial grid or local part is damaged or cut off")
        momenta = np.array([momentum for momentum, _ in projectors], dtype=int)
        if ((momenta < 0) | (momenta > HIGHEST_L)).any():
            raise InputError(f"it has a projector of l = {momenta.max()}; the highest is {HIGHEST_L}")
        if not 0 < valence < 200:
            raise InputError(f"its valence is {valence:g}")
        grid = RadialGrid.within_reach(r, steps)

        def on_grid(values: np.ndarray | None) -> np.ndarray:
            known = np.zeros(0) if values is None else values[..., : len(grid.r)]
            return np.pad(known, [(0, 0)] * (known.ndim - 1) + [(0, len(grid.r) - known.shape[-1])])

        table = np.reshape([on_grid(values) for _, values in projectors], (len(momenta), len(grid.r)))
        totals = np.array(total_momenta or [0.0] * len(momenta))
        if augmentation is None:
            diagonal = _diagonalised(table, momenta + 1j * totals, coupling)
            used = diagonal != 0
            table, momenta, totals, coupling = (
                table[used],
                momenta[used],
                totals[used],
                np.diag(diagonal[used]),
            )
        if partial_waves is not None:
            tables = {
                name: on_grid(getattr(partial_waves, name)) for name in ("all_electron", "smooth", "core")
            }
            partial_waves = replace(partial_waves, **cast(Any, tables))
        return cls(
            element=element,
            valence=valence,
            grid=grid,
            local=on_grid(local),
            projectors=table,
            angular_momenta=momenta,
            total_momenta=totals if total_momenta else None,
            coupling=coupling * (momenta[:, None] == momenta),
            core=on_grid(core),
            atomic_density=on_grid(atomic_density),
            augmentation=None if augmentation is None else on_grid(augmentation),
            partial_waves=partial_waves,
            reach=0 if augmentation is None else max(len(values) for _, values in projectors),
        )

    @property
    def r(self) -> np.ndarray:
        return self.grid.r

    @property
    def weights(self) -> np.ndarray:
        """Of the radial quadrature."""
        return self.grid.weights

    @property
    def projector_radius(self) -> float:
        """Beyond it no projector has a hundredth of its greatest value."""
        sizes = np.abs(self.projectors)
        return float(self.r[(sizes > 0.01 * sizes.max(axis=1, keepdims=True)).any(axis=0)].max(initial=0.0))

    @property
    def taper(self) -> np.ndarray:
        """The factor that ends Simpson's rule at `reach`. β is not zero there, and the levels feel it."""
        factors = np.ones(len(self.r))
        if 2 < self.reach <= len(self.r):
            even = (15 / 16, 3 / 2, 5 / 16) if self.counts_last_point else (1, 1 / 2, 0)
            factors[self.reach - 3 : self.reach] = (1, 1, 1 / 2) if self.reach % 2 else even
        return factors

    def transform(self, integrands: np.ndarray, momentum: int, q: np.ndarray) -> np.ndarray:
        """∫ integrand(r) j_l(q r) dr at any q, for one integrand (r,) or several (n, r)."""
        return self._transform_up_to(float(q.max(initial=1.0)), integrands, momentum)(q)

    def _transform_up_to(self, most: float, integrands: np.ndarray, momentum: int) -> _Series:
        """As a function of q ≤ `most`.

        It holds no wave faster than its last radius, so a short Chebyshev series in q is exact.
        """
        from scipy.special import spherical_jn

        used = np.flatnonzero(np.atleast_2d(integrands).any(axis=0))
        if not used.size:
            return _Series(np.zeros((1, *integrands.shape[:-1])), most)
        r, half = self.r[used], most / 2
        weighted = (self.weights * integrands)[..., used]

        def exact(x: np.ndarray) -> np.ndarray:
            return spherical_jn(momentum, np.outer(half * (x + 1), r)) @ weighted.T

        series: Any = chebyshev.chebinterpolate(cast(Any, exact), int(1.1 * half * r[-1]) + 24)
        return _Series(series, most)

    @cached_property
    def _projector_transforms(self) -> dict[int, list[_Series]]:
        """By the greatest q. Every new k-point needs them again."""
        return {}

    def local_transform(self, q: np.ndarray) -> np.ndarray:
        """∫ v_local exp(-iq·r) d³r; at q = 0, without the Coulomb tail that the electrons cancel."""
        from scipy.special import erf

        r, squared = self.r, np.where(q > 0, q * q, 1.0)
        short_range = self.transform(r * (r * self.local + self.valence * erf(r)), 0, q)
        at_zero = self.weights @ (r * (r * self.local + self.valence))
        return (
            4 * np.pi * np.where(q > 0, short_range - self.valence * np.exp(-squared / 4) / squared, at_zero)
        )

    def core_transform(self, q: np.ndarray) -> np.ndarray:
        """∫ ρ_core exp(-iq·r) d³r."""
        return 4 * np.pi * self.transform(self.r**2 * self.core, 0, q)

    def core_tau_transform(self, q: np.ndarray) -> np.ndarray:
        """Of von Weizsäcker's τ = ½ |∇√ρ|² of the core."""
        slope = np.gradient(np.sqrt(np.maximum(self.core, 0)), self.r)
        return 2 * np.pi * self.transform((self.r * slope) ** 2, 0, q)

    def density_transform(self, q: np.ndarray) -> np.ndarray:
        """Of the free atom's density, scaled to one electron; of a Gaussian if the file has none."""
        charge = self.weights @ self.atomic_density
        return self.transform(self.atomic_density / charge, 0, q) if charge > 0 else np.exp(-q * q / 2)

    def form_factors(self, momenta: np.ndarray) -> np.ndarray:
        """4π Y_lm(q̂) ∫ r² β_p j_l(q r) dr at momenta (..., 3), as (p and m, ...)."""
        q = np.linalg.norm(momenta, axis=-1)
        directions = momenta / np.maximum(q, 1e-300)[..., None]
        harmonics = {each: real_harmonics(each, directions) for each in set(self.angular_momenta.tolist())}
        if (most := math.ceil(q.max(initial=1.0))) not in self._projector_transforms:
            self._projector_transforms[most] = [
                self._transform_up_to(most, self.r * self.taper * projector, momentum)
                for momentum, projector in zip(self.angular_momenta, self.projectors, strict=True)
            ]
        radials = zip(self.angular_momenta, self._projector_transforms[most], strict=True)
        parts = [4 * np.pi * harmonics[momentum] * radial(q) for momentum, radial in radials]
        return np.concatenate([np.zeros((0, *q.shape)), *parts])

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `form_factors`: its projector p, and its harmonic's place l² + m."""
        momenta = self.angular_momenta
        harmonics = [np.arange(each**2, (each + 1) ** 2) for each in momenta]
        return np.repeat(np.arange(len(momenta)), 2 * momenta + 1), np.concatenate([momenta[:0], *harmonics])

    @property
    def spinor_states(self) -> tuple[np.ndarray, np.ndarray]:
        """For each projector as a spinor: its p, and its amounts (spinor, spin, row) of the scalar `rows`."""
        owners = self.rows[0]
        totals = 0.0 * self.angular_momenta if self.total_momenta is None else self.total_momenta
        projectors: list[int] = []
        states = [np.zeros((0, 2, len(owners)), dtype=complex)]
        for place, (momentum, total) in enumerate(zip(self.angular_momenta.tolist(), totals, strict=True)):
            functions = spin_angle_functions(momentum, float(total))
            projectors += [place] * len(functions)
            states.append(functions @ np.eye(len(owners))[owners == place])
        return np.array(projectors, dtype=int), np.concatenate(states)

    def suited(self, spin_orbit: bool) -> "Pseudopotential":
        """The version for a calculation with or without spin-orbit coupling."""
        if spin_orbit and self.relativistic is not None:
            return replace(self.relativistic, name=self.name, packed_upf=self.packed_upf)
        if not spin_orbit and self.total_momenta is not None:
            raise InputError(
                f"{self.name} is fully relativistic, and its two j cannot be averaged: it needs spin-orbit "
                "coupling (spin_orbit), or use a scalar version"
            )
        return self if self.relativistic is None else replace(self, relativistic=None)

    def between_rows(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix between projectors, (p, p), as one between rows that keeps l and m."""
        projector, harmonic = self.rows
        return matrix[np.ix_(projector, projector)] * (harmonic[:, None] == harmonic)

    def multipoles(self) -> np.ndarray:
        """The share of each Y_LM and pair of projectors in a product of two rows: (LM, p, p, row, row)."""
        projector, harmonic = self.rows
        angular = gaunt(int(self.angular_momenta.max()))[:, harmonic[:, None], harmonic]
        own = np.arange(len(self.projectors))[:, None] == projector
        return angular[:, None, None] * own[:, None, :, None] * own[:, None, :]

    def __repr__(self) -> str:
        return (
            f"Pseudopotential({self.element}, {self.valence:g} electrons, {len(self.projectors)} projectors)"
        )
