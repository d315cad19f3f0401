"""The independent-particle response A = -χ, at a fixed number of electrons.

    A δv = (1 / Ω) Σ_k capacity_k Σ_nm κ_nm ⟨m|δv - δμ|n⟩ u_n* u_m,   κ_nm = (f_n - f_m) / (e_m - e_n)

Transitions among the carried bands are summed. Those to all higher states come from the
Sternheimer equation (Baroni, de Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515), or for the
dense matrix from full diagonalisation at a few k-points.
"""

import numpy as np

from sable_hpc.basis.density import density
from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.spin import ELECTRONS_PER_ORBITAL
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import State
from sable_hpc.operators.sternheimer import Sternheimer
from sable_hpc.runtime.backend import Array, in_double, in_single, largest
from sable_hpc.runtime.fusion import magnitude
from sable_hpc.terms.term import Blocks

_MAX_STERNHEIMER_STEPS = 60
_SINGLE_TOLERANCE = 1e-3  # which single precision meets
_COARSE_TOLERANCE = 0.03  # which the coarse grid meets
_MARGIN = 0.5  # the preconditioned residual understates the error


class Response:
    def __init__(self, state: State) -> None:
        self.state, self.basis = state, state.hamiltonian.basis
        xp, filling = self.basis.xp, state.filling
        self.occupations = xp.zeros_like(state.energies)
        self.occupations[:, : filling.active] = filling.occupations
        self._kappa = self._quotients()
        # A pair is met twice among the active bands, and else stands for its reverse too.
        once = xp.arange(state.energies.shape[1]) >= filling.active
        self._factors = self._kappa[:, : filling.active] * (1.0 + once)
        self._fermi_densities = xp.stack([self._at_fermi_level(spin) for spin in range(self.basis.k.spins)])

    def _quotients(self) -> Array:
        xp, filling, e = self.basis.xp, self.state.filling, self.state.energies
        if filling.temperature == 0:
            f, spacing = self.occupations, xp.maximum(xp.abs(e[:, :, None] - e[:, None, :]), 1e-100)
            return xp.abs(f[:, :, None] - f[:, None, :]) / spacing
        x = self.state.above_fermi_level / filling.temperature
        return filling.smearing.mean_slope(xp, x[:, :, None], x[:, None, :]) / filling.temperature

    def _at_fermi_level(self, spin: int) -> Array:
        """The field d, of mean 1, with δμ = Σ d_G δv_G for this spin; zero if no level is partly filled."""
        basis, filling = self.basis, self.state.filling
        if filling.temperature > 0 and filling.fractional:
            weighted = density(
                basis, self.state.orbitals, self.state.slopes * (basis.k.spin == spin)[:, None]
            )
            mean = float(weighted[basis.fields.origin])
            if mean != 0:
                return weighted / mean
        return 0 * self.state.hamiltonian.potential

    def _pushed(self, potential: Array, bands: int, single: bool = False) -> Orbitals:
        """δv - δμ on the first `bands` orbitals."""
        orbitals = self.state.orbitals.first(bands)
        pushed = Hamiltonian.of_potential(self.basis, potential).apply(orbitals, single)
        if not self.state.filling.temperature:
            return pushed
        return pushed - orbitals * (self._fermi_densities @ potential)[self.basis.k.spin][:, None]

    def apply(self, potential: Array, tolerance: float) -> Array:
        """A δv, with the Sternheimer equations solved to a relative `tolerance`."""
        active = self.state.filling.active
        if not self.basis.settings.spares_transforms or tolerance < _COARSE_TOLERANCE:
            return self.to_operator(self._pushed(potential, active), tolerance)
        size = magnitude(potential, xp=self.basis.xp)
        return size * self.to_operator(self._pushed(potential / size, active, True), tolerance, True)

    def to_operator(self, perturbed: Orbitals, tolerance: float, single: bool = False) -> Array:
        """The fall of the density under any perturbation, from what that makes of the active orbitals."""
        state = self.state

        def block(layout: Layout, pushed: Array) -> Array:
            carried = state.orbitals.rows_in(layout)
            elements = layout.overlap(pushed, carried)
            change = self._sternheimer(layout, pushed - layout.combine(elements, carried), carried, tolerance)
            change *= 2 * self.occupations[layout.ks, : state.filling.active, None]
            return change + layout.combine(self._factors[layout.ks] * elements, carried)

        changes = perturbed.by_blocks(block, 8 * self.basis.orbital_fft.points)
        return density(
            self.basis, state.orbitals, self.basis.xp.ones_like(state.filling.occupations), changes, single
        )

    def _sternheimer(self, layout: Layout, right: Array, carried: Array, tolerance: float) -> Array:
        """The part of the orbitals' change that lies outside the carried bands."""
        state, xp = self.state, self.basis.xp
        if carried.shape[1] == self.basis.fewest_waves:
            return 0 * right
        scale = 1.0
        single = self.basis.settings.spares_transforms and tolerance >= _SINGLE_TOLERANCE
        coarse = single and tolerance >= _COARSE_TOLERANCE
        if single:  # whose range is narrow
            scale = xp.sqrt(layout.dots(right, right).sum()) + 1e-300
            right = in_single(right / scale)
            carried = in_single(carried)
        energies = state.energies[layout.ks, : state.filling.active]
        equation = Sternheimer(state.hamiltonian, state.preconditioner, layout, carried, coarse)
        smoothed = state.preconditioner.inverse(layout, energies)(right)
        weights = xp.abs(state.filling.occupations[layout.ks]) + 1e-30
        goals = tolerance * (largest(weights * layout.dots(smoothed, smoothed)) / weights) ** 0.5
        solution = equation.solve(energies, right, smoothed, _MARGIN * goals, _MAX_STERNHEIMER_STEPS)[0]
        return in_double(solution) * scale if single else solution

    def occupation_change(self, potential: Array) -> tuple[Array, Array]:
        """The first-order change of the density matrix among the carried bands, (k, n, m), at T > 0.

        The second result is what first order misses of each occupation, as when two levels swap.
        """
        xp, state = self.basis.xp, self.state
        elements = self._pushed(potential, state.orbitals.count).overlap(state.orbitals)
        change, filling = -self._kappa * elements, state.filling
        moves, linear = (xp.diagonal(part, axis1=1, axis2=2).real for part in (elements, change))
        before, after = (
            filling.smearing.occupation(xp, (state.above_fermi_level + move) / filling.temperature)
            for move in (0.0, moves)
        )
        return change, after - before - linear

    def temperature_derivative(self) -> Array:
        """T ∂ρ/∂T at a fixed potential and number of electrons."""
        basis, state = self.basis, self.state
        gains = state.slopes * state.above_fermi_level[:, : state.filling.active]
        change = density(basis, state.orbitals, gains)
        for spin in range(basis.k.spins):
            gained = basis.k.trace(gains, basis.xp.ones_like(gains) * (basis.k.spin == spin)[:, None])
            change -= gained / basis.system.cell.volume * self._fermi_densities[spin]
        return change

    def matrix(self, samples: int) -> Array:
        """A itself. It is exact if `samples` k-points are all that are solved for."""
        basis, state, backend = self.basis, self.state, self.basis.backend
        active, full = state.filling.active, state.filling.full
        bands = state.orbitals.count
        orbitals = state.orbitals.whole()  # only a small basis has this matrix
        scale = ELECTRONS_PER_ORBITAL / basis.system.cell.volume

        def carried(ks: slice) -> Array:
            factors = self._factors[ks, :, full:] * scale * basis.k.weights[ks, None, None]
            # Only the pairs with m ≥ full are formed, so those of a full band count for their reverse.
            factors[:, :full, : active - full] *= 2
            return self._gram(orbitals[ks, :active], orbitals[ks, full:], factors, ks, full)

        item = 4 * active * (bands - full) * basis.orbital_fft.points
        total = backend.total(carried, backend.blocks(len(basis.k), item))
        chosen, weights = (backend.to_device(part) for part in self._sample(samples))

        def higher(part: slice) -> Array:
            ks = chosen[part]
            low = orbitals[ks]
            lifted = state.hamiltonian.matrices(basis.size, ks) + lift * low.swapaxes(1, 2) @ low.conj()
            values, vectors = (array[..., : basis.size - bands] for array in backend.eigh(lifted))
            spacing = basis.xp.maximum(values[:, None, :] - state.energies[ks, :active, None], 1e-12)
            factors = 2 * scale * weights[part, None, None] * self.occupations[ks, :active, None] / spacing
            return self._gram(low[:, :active], vectors.swapaxes(1, 2), factors, ks, None)

        if len(chosen) and bands < basis.size:
            lift = 4 * state.hamiltonian.size + 2 * largest(basis.kinetic)
            total += backend.total(higher, backend.blocks(len(chosen), 16 * basis.size * len(total)))
        return basis.k.sum(total)

    def _sample(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """This rank's representatives of `samples` runs of neighbouring k-points, and the runs' weights."""
        k = self.basis.k
        own = np.array_split(np.arange(k.count), k.spins)
        runs = [run for each in own for run in np.array_split(each, min(-(-samples // k.spins), len(each)))]
        middles = np.array([run[len(run) // 2] for run in runs])
        weights = np.array([k.multiplicity[run].sum() for run in runs]) / len(k.whole)
        mine = (middles >= k.mine.start) & (middles < k.mine.stop)
        return middles[mine] - k.mine.start, weights[mine]

    def _gram(self, left: Array, right: Array, factors: Array, ks: Blocks, offset: int | None) -> Array:
        """Σ factors |u_n* u_m⟩⟨u_n* u_m|. Band n of `left` is band n - `offset` of `right`, if any."""
        basis, xp, count = self.basis, self.basis.xp, self._fermi_densities.shape[1]
        values = basis.orbital_fft.to_grid(right)[:, None]
        total, spins = xp.zeros((count, count)), basis.k.spin[ks]
        for bands in basis.backend.blocks(left.shape[1], 4 * values.size, shared=False):
            partners = basis.orbital_fft.to_grid(left[:, bands]).conj()[:, :, None]
            pairs = basis.field_fft.from_grid(partners * values)
            mixed = pairs + 1j * pairs[..., ::-1]  # (1 + i) times the Hartley coefficients of the pair
            if basis.spin.components > 1:
                mixed = xp.concatenate(
                    [mixed, mixed * basis.spin.shares(spins)[1][:, None, None, None]], axis=3
                )
            if offset is not None and bands.stop > offset:
                own = xp.arange(bands.start, bands.stop)[:, None] - offset == xp.arange(right.shape[1])
                mixed -= own[:, :, None] * ((1 + 1j) * self._fermi_densities[spins][:, None, None])
            weights = 0.5 * factors[:, bands, :, None]
            mixed *= xp.sqrt(xp.abs(weights))
            rows = xp.concatenate([mixed.real, mixed.imag]).reshape(2 * mixed.size // count, count)
            if self.state.filling.smearing.monotonic:
                total += rows.T @ rows
            else:
                total += rows.T @ (rows * xp.concatenate([xp.sign(weights)] * 2).reshape(len(rows), 1))
        return total
