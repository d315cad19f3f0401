"""The density of orbitals: ρ(r) = (1 / Ω) Σ_k capacity_k Σ_n f_nk |u_nk(r)|², augmented and symmetrised."""

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors, overlap_power
from sable_hpc.basis.real_waves import RealWaves
from sable_hpc.runtime.backend import Array, squares
from sable_hpc.runtime.comm import shares


def _in_pairs(basis: PlaneWaveBasis, orbitals: Array, weights: Array) -> tuple[Array, Array]:
    """Real orbitals with equal weights need half the transforms, since |u + i v|² = u² + v²."""
    waves = RealWaves.at(basis, basis.k.fractional[0])
    if (
        waves is None
        or not bool((weights == weights[:, :, :1]).all())
        or (rows := waves.if_real(orbitals)) is None
    ):
        return orbitals, weights
    pairs = waves.packed(rows)
    return pairs, weights[:, :, : pairs.shape[1]]


def density(
    basis: PlaneWaveBasis, orbitals: Array, occupations: Array, partners: Array | None = None
) -> Array:
    """From orbitals (k, band, G) and occupations (k, band), which may cover the first bands only.

    With `partners` in place of the second factor, Re u_nk* p_nk is summed: half a first-order change.
    """
    backend, fft, bands = basis.backend, basis.orbital_fft, occupations.shape[1]
    by_spin = basis.spin_signs[basis.k.spin].T * basis.k.capacity / basis.system.cell.volume
    weights = by_spin[:, :, None] * occupations
    orbitals = overlap_power(basis, -0.5, orbitals[:, :bands])
    partners = None if partners is None else overlap_power(basis, -0.5, partners)

    if basis.system.is_augmented:
        projectors = Projectors.of(basis)
        second = None if partners is None else projectors.projections(partners[:, :bands])
        occupancies = projectors.occupancies(projectors.projections(orbitals), weights, second)
        augmentation = basis.k.sum(
            basis.system.cell.volume * Augmentation.of(basis).density(occupancies).ravel()
        )
    if basis.k.in_teams:
        mine = shares(bands, basis.k.team.size)[basis.k.team.rank]
        orbitals, weights, bands = orbitals[:, mine], weights[:, :, mine], mine.stop - mine.start
        partners = None if partners is None else partners[:, mine]

    if partners is None and len(orbitals) == 1:
        orbitals, weights = _in_pairs(basis, orbitals, weights)
        bands = weights.shape[2]

    def partial(place: tuple[slice, slice]) -> Array:
        values, own = fft.to_grid(orbitals[place]), weights[:, place[0], place[1]]
        products = (
            squares(values) if partners is None else (values.conj() * fft.to_grid(partners[place])).real
        )
        count = own.shape[1] * own.shape[2]
        return own.reshape(basis.channels, count) @ products.reshape(count, fft.points)

    places = [
        (ks, some)
        for ks in backend.blocks(len(orbitals), 16 * bands * fft.points)
        for some in backend.blocks(bands, 16 * (ks.stop - ks.start) * fft.points, shared=False)
    ]
    total = basis.k.sum_of_shares(basis.from_orbital_grid(backend.total(partial, places)))
    return basis.symmetrised(total + augmentation if basis.system.is_augmented else total)
