"""The functionals of the density in RPA's potential: the baseline, and the short waves' remainder."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import LDA, Functional
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.rpa.gas import remainder
from sable_hpc.terms.xc import ExchangeCorrelation, Quadrature


def baseline(
    basis: PlaneWaveBasis, density: Array, functional: Functional = LDA, with_core: bool = False
) -> tuple[float, Array]:
    """The energy and the potential that a solid's RPA is counted from. A model has none."""
    if not basis.system.atoms:
        return 0.0, 0 * density
    core = 0 * density if with_core else Quadrature.of(basis, functional).core
    return ExchangeCorrelation(basis, functional).at(density - core)


def short_waves(basis: PlaneWaveBasis, density: Array, cut: float) -> tuple[float, Array]:
    """The energy and the potential of the correlation that the response's cut-off leaves out."""
    system, spins = basis.system, basis.backend.to_host(basis.spin.densities(basis.on_grid(density)))
    energy, potentials = remainder(system.dimension, system.interaction, cut, spins)
    potential = basis.from_grid(basis.spin.potential_of(basis.backend.to_device(potentials)))
    return float(energy.mean()) * system.cell.volume, basis.symmetrised(potential)
