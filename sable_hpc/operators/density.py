"""The density of orbitals: ρ(r) = (1 / Ω) Σ_k capacity_k Σ_n f_nk |u_nk(r)|², augmented and symmetrised."""

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors, overlap_power
from sable_hpc.runtime.backend import Array, squares


def density(
    basis: PlaneWaveBasis, orbitals: Array, occupations: Array, partners: Array | None = None
) -> Array:
    """From orbitals (k, band, G) and occupations (k, band), which may cover the first bands only.

    With `partners` in place of the second factor, Re u_nk* p_nk is summed: half a first-order change.
    """
    backend, fft, bands = basis.backend, basis.orbital_fft, occupations.shape[1]
    shares = basis.spin_signs[basis.k.spin].T * basis.k.capacity / basis.system.cell.volume
    weights = shares[:, :, None] * occupations
    orbitals = overlap_power(basis, -0.5, orbitals[:, :bands])
    partners = None if partners is None else overlap_power(basis, -0.5, partners)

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
    total = basis.from_orbital_grid(backend.total(partial, places))
    if basis.system.is_augmented:
        projectors = Projectors.of(basis)
        second = None if partners is None else projectors.projections(partners[:, :bands])
        occupancies = projectors.occupancies(projectors.projections(orbitals), weights, second)
        total += basis.system.cell.volume * Augmentation.of(basis).density(occupancies).ravel()
    return basis.symmetrised(basis.k.sum(total))
