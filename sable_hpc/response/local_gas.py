"""An approximate inverse of A + c that needs no matrix, from the response of a uniform gas.

A gas of density ρ responds as about 4ρ / (G² + κ²). That is averaged over the electrons' momenta,
leaving out the final states past the cut-off, and applied piecewise: the cell is divided smoothly
by decades of density, since a tail responds far less than the bulk.
"""

import math
from typing import Any

from sable_hpc.basis.coarse_grid import EXACT, CoarseGrid
from sable_hpc.basis.density import density
from sable_hpc.basis.vectors import picked, placed
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, in_double, in_single, squares
from sable_hpc.runtime.fusion import fused
from sable_hpc.terms.term import Action

_DECADES_PER_PIECE = 2.5  # at the most
# Within a piece each side is scaled by this power of the density. The gas alone would need 1/2, and c none.
_SCALING = 0.25


def uniform_response(state: State) -> Array:
    """The diagonal of A for the mean density."""
    basis = state.hamiltonian.basis
    xp, f = basis.xp, state.filling.occupations
    layout, rows = state.orbitals.layout, state.orbitals.rows[:, : state.filling.active]
    by_block = (f[:, layout.own_bands(f.shape[1]), None] * squares(layout.to_own_bands(rows))).sum(axis=1)
    momenta = basis.k.sum_of_shares(basis.k.weights @ by_block)  # a team's ranks each sum some bands
    shells = basis.cached("shells", lambda: basis.backend.to_device(basis.shell_energies))
    typical = basis.k.trace(f, state.energies[:, -1:] - state.energies) / basis.system.electrons
    finals = 1 / (shells + typical + 1e-3)
    if basis.mask is not None:
        finals = finals * basis.k.sum(basis.k.weights @ (1.0 * basis.mask))
    left, right = (basis.orbital_fft.to_grid(part.astype(complex)) for part in (momenta, finals))
    product = (left.real * right.real).reshape(basis.spin.parts, -1).sum(axis=0) / basis.spin.parts
    products = xp.stack([product] * basis.spin.components)
    return 4 / basis.system.cell.volume * xp.abs(basis.from_orbital_grid(products))


class LocalGas:
    """The parts of the inverse that depend on the state alone."""

    def __init__(self, state: State) -> None:
        self.basis = basis = state.hamiltonian.basis
        self.response = uniform_response(state)
        # Each spin responds by its own density, so the work is done on up and down.
        own = density(basis, state.orbitals, state.filling.occupations)
        if basis.system.is_augmented:  # cut off sharply, the augmentation would ring through zero
            own = own * basis.xp.exp(-basis.g_squared / (4 * basis.e_cut))
        self._density = own * (basis.system.cell.volume / basis.system.electrons)
        self._densest = self._densities(CoarseGrid.of(basis, EXACT))[0].max()

    def _densities(self, grid: CoarseGrid) -> tuple[Array, Array | None]:
        """Of each spin, over the mean; and the direction of any non-collinear magnetisation."""
        basis, density = self.basis, self._density
        values = grid.field_fft.real_to_grid(picked(basis.by_component(density), grid.held))
        values = basis.spin.channels * basis.spin.densities(values)
        if not basis.spin.has_directions:
            return basis.xp.abs(values), None
        sizes = basis.xp.sqrt((values[1:] ** 2).sum(axis=0))
        along_against_across = basis.xp.stack([values[0] + sizes, values[0] - sizes, values[0]])
        return basis.xp.abs(along_against_across), values[1:] / (sizes + 1e-300)

    def reach(self, tikhonov: Array) -> float:
        """Of the last wave that the densest place answers more than c does, over the orbitals' cut-off."""
        basis = self.basis
        is_felt = self._densest * self.response > tikhonov
        return basis.comm.max(float((basis.g_squared * is_felt).max()) / (2 * basis.e_cut)) ** 0.5

    def inverse(self, tikhonov: Array, grid: CoarseGrid | None = None) -> Action:
        """On a given `grid` it works in single precision, so the residual must be of a moderate size."""
        basis, xp, single = self.basis, self.basis.xp, grid is not None
        grid = grid or CoarseGrid.of(basis, EXACT)
        tikhonov = xp.concatenate([basis.by_component(tikhonov).mean(axis=0)] * basis.spin.components)
        # Where c outweighs the response at every G, the density no longer matters.
        least = xp.maximum((tikhonov / (self.response + 1e-300)).min(), 1e-12)
        relative, axes = self._densities(grid)
        decades = xp.log10(relative + least)
        low, high = basis.backend.numbers(xp.stack([decades.min(), decades.max()]))
        count = 2 * max(1, math.ceil((high - low) / (2 * _DECADES_PER_PIECE)))
        spacing = (high - low) / count
        centres = low + spacing * (xp.arange(count)[:, None] + 0.5)
        above = decades - centres[:, None]
        shares = xp.exp(-((above / max(spacing, 1.0)) ** 2))
        shares = shares / xp.sqrt((shares**2).sum(axis=0)) * 10.0 ** (-_SCALING * above)
        inverses = 1 / (10.0**centres * self.response + tikhonov) / basis.spin.channels
        # Two real pieces share a complex transform, as its real and imaginary parts.
        shares, inverses = (
            xp.ascontiguousarray(each[::2] + 1j * each[1::2])
            for each in (shares, picked(basis.by_component(inverses), grid.held))
        )
        narrowed = in_single if single else in_double
        shares, conjugates = narrowed(shares), narrowed(shares.conj())
        means, halves = (narrowed((inverses.real + sign * inverses.imag) / 2) for sign in (1, -1))
        axes = None if axes is None else narrowed(axes)
        fft, count = grid.field_fft, len(basis.fields.m)
        # The orbitals do not feel the Fourier components beyond the grid, so that c alone answers them.
        beyond = None
        if fft is not basis.field_fft:
            beyond = basis.by_component(1 / (tikhonov * basis.spin.channels))
            beyond[:, grid.held] = 0

        def apply(residual: Array) -> Array:
            mixed = basis.spin.potentials(basis.by_component(residual))
            values = fft.real_to_grid(narrowed(picked(mixed, grid.held)))
            pieces = fft.from_grid(_shared(xp, shares, values, axes))
            values = fft.to_grid(_filtered(pieces, pieces[..., ::-1], means, halves, xp=xp))
            if axes is None:
                values = _gathered(conjugates, values, xp=xp)
            else:
                values = _shared(xp, conjugates, values, axes).real.sum(axis=0)
            result = placed(xp, fft.real_from_grid(values), grid.held, count)
            if beyond is not None:
                result += mixed * beyond
            return basis.symmetrised(basis.spin.potentials(result).ravel())

        return apply


@fused
def _filtered(pieces: Array, mirrored: Array, means: Array, halves: Array, *, xp: Any) -> Array:
    """The coefficients of f_1 + i f_2, with each function times its own filter: the mean ± the half."""
    return pieces * means + xp.conj(mirrored) * halves


@fused
def _gathered(conjugate_shares: Array, values: Array, *, xp: Any) -> Array:
    return xp.sum(xp.real(conjugate_shares * values), axis=0)


def _shared(xp: Any, shares: Array, values: Array, axes: Array | None) -> Array:
    """Each piece's share of a field (..., component, point). With `axes`, the spins lie along those."""
    if axes is None:
        return shares * values
    scalar, vector = values[..., :1, :], values[..., 1:, :]
    along = (vector * axes).sum(axis=-2)[..., None, :]
    up, down, across = (shares[:, place : place + 1] for place in range(3))
    up, down = up * ((scalar + along) / 2), down * ((scalar - along) / 2)
    return xp.concatenate([up + down, (up - down - across * along) * axes + across * vector], axis=1)
