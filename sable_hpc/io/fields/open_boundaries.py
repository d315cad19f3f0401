"""Whether a run with open boundaries has felt the periodic Coulomb potential that an inversion assumes.

A neutral slab with no dipole has: the fields of its images die away in the vacuum.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.samples import Samples
from sable_hpc.model.units import ELECTRONVOLT

_LARGEST_STEP = 2e-3  # hartree, between the two vacua. The electrons feel about a tenth of it.
_NEGLIGIBLE = 1e-3  # of the electrons
_WALL = 1.0  # bohr, on each side of the middle of the vacuum


@dataclass(frozen=True)
class OpenBoundaries:
    normals: np.ndarray  # (open axis, 3): those reciprocal vectors of the simulation's cell
    volume: float  # of that cell
    ions: np.ndarray  # (atom, 3), in bohr
    charges: np.ndarray  # (atom,); NaN where the input states none

    def _difference(self, density: Samples) -> str | None:
        if len(self.normals) > 1:
            return "its images interact in a periodic cell"
        normal = self.normals[0] / (2 * np.pi)
        height, planes = 1 / np.linalg.norm(normal), np.sort(self.ions @ normal % 1)
        gaps = np.diff(planes, append=planes[0] + 1)
        wall = planes[gaps.argmax()] + gaps.max() / 2
        points = density.cell.grid(density.values.shape) + density.origin
        of_ions, of_bins = (height * ((each @ normal - wall) % 1 - 0.5) for each in (self.ions, points))
        electrons = density.values * (self.volume / density.values.size)
        if np.isnan(self.charges).any():
            return "it does not state its ions' charges, which would show if it has a dipole"
        if abs(self.charges.sum() / electrons.sum() - 1) > _NEGLIGIBLE:
            return "it is charged"
        if electrons[np.abs(of_bins) > height / 2 - _WALL].sum() > _NEGLIGIBLE * electrons.sum():
            return "its density reaches that of its image in a periodic cell"
        dipole = self.charges @ of_ions - np.vdot(electrons, of_bins)
        if (step := 4 * np.pi * abs(dipole) * height / self.volume) > _LARGEST_STEP:
            return f"its dipole parts its two vacua by {step / ELECTRONVOLT:.2f} eV"
        return None

    def failed_premises(self, density: Samples) -> tuple[FailedPremise, ...]:
        if not len(self.normals) or not len(self.ions) or (why := self._difference(density)) is None:
            return ()
        reason = f"the run has open boundaries (bconds) and {why}, so its Coulomb potential is not ours"
        return (FailedPremise(Premise.EXTERNAL_POTENTIAL, reason),)
