"""The density of orbitals: ρ(r) = (2 / Ω) Σ_k w_k Σ_n f_nk |u_nk(r)|²."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, squares


def density(basis: PlaneWaveBasis, orbitals: Array, occupations: Array, partners: Array = None) -> Array:
    """From orbitals (k, band, G) and occupations (k, band), which may cover the first bands only.

    With `partners` in place of the second factor, Re u_nk* p_nk is summed: half a first-order change.
    """
    bands, points = occupations.shape[1], basis.orbital_fft.points
    weights = (2 / basis.system.cell.volume) * basis.k.weights[:, None] * occupations

    def partial(ks: slice) -> Array:
        values = basis.orbital_fft.to_grid(orbitals[ks, :bands])
        if partners is None:
            products = squares(values)
        else:
            products = (values.conj() * basis.orbital_fft.to_grid(partners[ks])).real
        return weights[ks].ravel() @ products.reshape(weights[ks].size, points)

    total = basis.backend.total(partial, basis.backend.blocks(len(orbitals), 16 * bands * points))
    return basis.k.sum(basis.from_grid(total))
