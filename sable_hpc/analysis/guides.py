"""Fixed potentials, taken at the reference density, that leave less for the penalty to find."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation


def check_guide(basis: PlaneWaveBasis, name: str) -> None:
    if name not in ("none", "fermi-amaldi"):
        local_functional_named(name)
        if basis.system.dimension != 3:
            raise InputError(f'the guide {name!r} needs three dimensions: use "fermi-amaldi" or "none"')


def _fermi_amaldi(basis: PlaneWaveBasis, density: Array) -> Array:
    """-v_H / N, with N the electrons of one cell; for two densities, that of each spin by itself."""
    system, kernel = basis.system, basis.by_channel(basis.hartree_kernel)[0]
    if basis.channels == 1:
        return -kernel * density / system.electrons
    spins = basis.spin_signs @ basis.by_channel(density) / 2
    potentials = basis.xp.stack(
        [-kernel * spins[i] / (count or 1) for i, count in enumerate(system.bands_filled)]
    )
    return (basis.spin_signs @ potentials / 2).ravel()


def guide_potential(basis: PlaneWaveBasis, name: str, density: Array) -> Array | None:
    """`name` is "none", "fermi-amaldi" or a functional's."""
    check_guide(basis, name)
    if name == "none":
        return None
    if name == "fermi-amaldi":
        return _fermi_amaldi(basis, density) * basis.varying
    return ExchangeCorrelation(basis, local_functional_named(name)).at(density)[1] * basis.varying
