"""A grid that is too small for the products of orbitals, and serves where a few digits will do."""

import numpy as np

from sable_hpc.basis.grid import smallest_grid, transform
from sable_hpc.basis.plane_waves import PlaneWaveBasis

# It holds a potential's waves up to this multiple of the orbitals' wave number; the exact grid has 2. Shorter
# waves, and those that fold back, only couple states that the kinetic energy holds far apart.
_REACH = 1.3


class CoarseGrid:
    def __init__(self, basis: PlaneWaveBasis) -> None:
        held = np.flatnonzero(basis.fields.g_squared <= 2 * basis.e_cut * _REACH**2)
        m = basis.fields.m[held]
        shape = smallest_grid(np.unique(np.concatenate([m, basis.m]), axis=0))
        self.components = basis.backend.to_device(held)
        self.field_fft = transform(basis.backend, m, shape)
        self.orbital_fft = basis.spin.transform(transform(basis.backend, basis.m, shape))

    @classmethod
    def of(cls, basis: PlaneWaveBasis) -> "CoarseGrid":
        return basis.cached("coarse grid", lambda: cls(basis))
