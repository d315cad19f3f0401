"""A grid that is too small for the products of orbitals, and serves where a few digits will do."""

import numpy as np

from sable_hpc.basis.grid import smallest_grid, transform
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.vectors import picked, placed
from sable_hpc.basis.waves import within
from sable_hpc.runtime.backend import Array, in_single

# A grid holds a potential's waves up to a multiple of the orbitals' wave number, which is its reach. In H,
# shorter waves, and those that fold back, only couple states that the kinetic energy holds far apart.
FOR_HAMILTONIAN = 1.3
EXACT = 2.0


class CoarseGrid:
    def __init__(self, basis: PlaneWaveBasis, reach: float) -> None:
        self.reach = reach
        self._xp = basis.xp
        self._count = len(basis.fields.m)
        if reach == EXACT:
            self.held, self.field_fft, self.orbital_fft = basis.products, basis.product_fft, basis.orbital_fft
            return
        cut = basis.e_cut * reach**2
        held = np.flatnonzero(within(basis.fields.g_squared / 2, cut))
        further = basis.m[
            ~within(basis.shell_energies[: len(basis.m)], cut)
        ]  # which an orbital's k brings in
        shape = smallest_grid(np.concatenate([basis.fields.m[held], further]))
        self.held = basis.backend.to_device(held)
        self.field_fft = transform(basis.backend, basis.fields.m[held], shape)
        self.orbital_fft = basis.spin.transform(transform(basis.backend, basis.m, shape))

    @classmethod
    def of(cls, basis: PlaneWaveBasis, reach: float = FOR_HAMILTONIAN) -> "CoarseGrid":
        return basis.cached(("coarse grid", reach), lambda: cls(basis, reach))

    def values(self, fields: Array) -> Array:
        """From Hartley coefficients (component, G), as complex numbers in single precision."""
        return self.field_fft.real_to_grid(in_single(picked(fields, self.held))).astype(np.complex64)

    def fields(self, values: Array) -> Array:
        """The Hartley coefficients (component, G) of real values."""
        return placed(self._xp, self.field_fft.real_from_grid(values), self.held, self._count)
