"""The density of orbitals: ρ(r) = (1 / Ω) Σ_k capacity_k Σ_n f_nk |u_nk(r)|², augmented and symmetrised."""

from functools import reduce
from operator import add

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.layout import is_real
from sable_hpc.basis.line_matrices import LineMatrices
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.runtime.comm import shares


def _augmentation(
    basis: PlaneWaveBasis, orbitals: Orbitals, weights: Array, partners: Orbitals | None
) -> Array:
    projectors = Projectors.of(basis)
    second = None if partners is None else projectors.projections(partners)
    occupancies = projectors.occupancies(projectors.projections(orbitals), weights, second)
    return basis.k.sum(basis.system.cell.volume * Augmentation.of(basis).density(occupancies).ravel())


def _by_lines(
    basis: PlaneWaveBasis, lines: LineMatrices, orbitals: Array, weights: Array, partners: Array | None
) -> Array:
    rows = orbitals.reshape(-1, len(basis.m))
    others = None if partners is None else partners.reshape(rows.shape)
    weights = weights.reshape(len(weights), -1).repeat(basis.spin.parts, axis=1)
    return basis.backend.total(
        lambda some: lines.density(weights[:, some], rows[some], None if others is None else others[some]),
        shares(len(rows), basis.backend.threads),
    )


def _on_grid(basis: PlaneWaveBasis, orbitals: Array, weights: Array, partners: Array | None) -> Array:
    """Of whole orbitals (k, band, G) with weights (component, k, band), as (component, points)."""
    backend, fft = basis.backend, basis.orbital_fft
    bands = orbitals.shape[1]
    weights = weights.astype(orbitals.real.dtype, copy=False)
    if (lines := LineMatrices.of(basis, fft.shape)) is not None:
        return _by_lines(basis, lines, orbitals, weights, partners)

    def partial(place: tuple[slice, slice]) -> Array:
        own = weights[:, place[0], place[1]]
        count = own.shape[1] * own.shape[2]
        values = fft.to_grid(orbitals[place]).reshape(count, fft.points)
        second = None if partners is None else fft.to_grid(partners[place]).reshape(count, fft.points)
        return basis.spin.summed(own.reshape(len(own), count), values, second)

    places = [
        (ks, some)
        for ks in backend.blocks(len(orbitals), 16 * bands * fft.points)
        for some in backend.blocks(bands, 16 * (ks.stop - ks.start) * fft.points, shared=False)
    ]
    return backend.total(partial, places)


def _of_real_orbitals(
    basis: PlaneWaveBasis, orbitals: Orbitals, by_block: Array, occupations: Array, partners: Orbitals | None
) -> Array:
    """Two share a transform, since Re (u + i v)* (p + i q) = u p + v q. The occupations go into the rows."""
    if partners is None and bool((occupations >= 0).all()):
        orbitals = orbitals * basis.xp.sqrt(occupations)
    else:
        partners = (partners or orbitals) * occupations.astype(orbitals.rows.dtype)
    pairs = orbitals.layout.to_own_bands(orbitals.rows, in_pairs=True)
    second = None if partners is None else partners.layout.to_own_bands(partners.rows, in_pairs=True)
    return _on_grid(basis, pairs, by_block[:, :, None] * basis.xp.ones(pairs.shape[1]), second)


def density(
    basis: PlaneWaveBasis,
    orbitals: Orbitals,
    occupations: Array,
    partners: Orbitals | None = None,
    single: bool = False,
) -> Array:
    """From occupations (k, band), which may cover the first bands only.

    With `partners` in place of the second factor, Re u_nk* p_nk is summed: half a first-order change.
    `single` precision serves a change that needs few digits.
    """
    bands = occupations.shape[1]
    by_block = basis.spin.shares(basis.k.spin) * basis.k.capacity / basis.system.cell.volume
    weights = by_block[:, :, None] * occupations
    orbitals = overlap_power(-0.5, orbitals.first(bands))
    if partners is not None:
        partners = overlap_power(-0.5, partners.first(bands))
    if single:
        orbitals = orbitals.like(in_single(orbitals.rows))
        partners = partners and partners.like(in_single(partners.rows))
    layout = orbitals.layout
    if is_real(orbitals.rows) and (partners is None or is_real(partners.rows)):
        values = _of_real_orbitals(basis, orbitals, by_block, occupations, partners)
    else:
        second = None if partners is None else layout.to_own_bands(partners.rows)
        own_weights = weights[:, :, layout.own_bands(bands)]
        values = _on_grid(basis, layout.to_own_bands(orbitals.rows), own_weights, second)
    total = basis.k.sum_of_shares(basis.from_orbital_grid(values))
    if basis.system.is_augmented:
        total = total + _augmentation(basis, orbitals, weights, partners)
    return basis.symmetrised(total)


def wave_vectors(basis: PlaneWaveBasis) -> Array:
    """k + G, as (axis, local k, G)."""

    def make() -> Array:
        momenta = (basis.k.fractional[:, None] + basis.m_of_coefficients) @ basis.system.cell.reciprocal
        return basis.backend.to_device(momenta.transpose(2, 0, 1).copy())

    return basis.cached("wave vectors", make)


def kinetic_energy_density(basis: PlaneWaveBasis, orbitals: Orbitals, occupations: Array) -> Array:
    """τ = ½ Σ f |∇ψ|², without augmentation."""
    occupied = orbitals.first(occupations.shape[1])

    def squared_slopes(axis: int) -> Array:
        derivative = 1j * wave_vectors(basis)[axis][:, None]
        rows = occupied.layout.by_bands(lambda whole, _: whole * derivative, occupied.rows, in_pairs=True)
        return density(basis, occupied.like(rows), occupations)

    return reduce(add, map(squared_slopes, range(basis.system.dimension))) / 2
