"""The effective screening medium: a slab between vacua or metals, without periodic images along z.

Otani and Sugino, Phys. Rev. B 73, 115407. The cell runs from -L/2 to L/2. For each wave vector g in the
plane, the potential is the periodic one plus the solution of Laplace's equation that meets the two media.
"""

from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.io.codes.espresso_boundaries import Contribution, Screening, of_planes, overlap
from sable_hpc.model.system import System, valences
from sable_hpc.model.vacuum import cell_height

METALS = {"bc1": (False, False), "bc2": (True, True), "bc3": (False, True)}  # below, and above


@dataclass(frozen=True)
class ScreeningMedium(Screening):
    name = "an effective screening medium (ESM)"
    metals: tuple[bool, bool]
    distance: float  # from the cell's edge to a metal
    bias: float  # the uniform field between two metals
    points: int  # of pw.x's grid along z
    fitted: int  # the points on either side of the edge, over which pw.x joins the planar mean smoothly

    @property
    def boundary(self) -> str:  # type: ignore[override]
        return "electrode" if any(self.metals) else "esm"

    def _heights(self, edge: float) -> np.ndarray:
        return 2 * edge * np.fft.fftfreq(self.points)

    def _joined(self, profile: np.polynomial.Polynomial, edge: float) -> np.ndarray:
        """On the grid, with a cubic in place of its jump at the cell's edge."""
        from scipy.interpolate import CubicHermiteSpline

        values, places = (
            profile(self._heights(edge)),
            self.points // 2 + np.arange(-self.fitted, self.fitted + 1),
        )
        across = 2 * edge * places / self.points
        ends = across[[0, -1]] - [0, 2 * edge]
        values[places] = CubicHermiteSpline(across[[0, -1]], profile(ends), profile.deriv()(ends))(across)
        return values

    def _planar(self, value: float, slope: float, mean: float, edge: float) -> np.ndarray:
        """For g = 0, from the periodic potential's value and slope at the edge, and the mean charge."""
        bend = -2 * np.pi * mean  # takes the uniform background away
        value += bend * edge**2
        reach = edge + self.distance
        if all(self.metals):  # zero in both
            line = -value - 2 * bend * edge * self.distance, -slope * self.distance / reach
        elif any(self.metals):  # no field below, and zero above
            tilt = 2 * bend * edge - slope
            line = -value - tilt * edge - 4 * bend * edge * self.distance, tilt
        else:  # that of the kernel -2π |z - z'|
            line = 2 * bend * edge**2 - value, -slope
        return self._joined(np.polynomial.Polynomial([*line, bend]), edge)

    def _decaying(self, value: np.ndarray, slope: np.ndarray, g: np.ndarray, edge: float) -> np.ndarray:
        """For each g > 0, as (g, z). Outside the cell the potential decays, or falls to zero at a metal."""
        below, above = (np.exp(-2 * g * self.distance) * is_metal for is_metal in self.metals)
        upward, downward, across = (value + slope / g) / 2, (value - slope / g) / 2, np.exp(-2 * g * edge)
        # At each edge, the part that grows outwards is the other's mirror image in any metal.
        at_top, at_bottom = -upward - above * downward, -downward - below * upward
        echoes = 1 - above * below * across**2
        rising = (at_top - above * across * at_bottom) / echoes
        falling = (at_bottom - below * across * at_top) / echoes
        z = self._heights(edge)
        return rising[:, None] * np.exp(np.outer(g, z - edge)) + falling[:, None] * np.exp(
            -np.outer(g, z + edge)
        )

    def _potentials(self, system: System, m: np.ndarray, charges: np.ndarray) -> np.ndarray:
        edge, waves = cell_height(system, 2) / 2, m @ system.cell.reciprocal
        in_plane, column = np.unique(m[:, :2], axis=0, return_inverse=True)
        column, g = column.ravel(), np.linalg.norm(in_plane @ system.cell.reciprocal[:2], axis=1)
        kernel = 4 * np.pi / np.where(m.any(axis=1), (waves**2).sum(axis=1), np.inf)
        found = []
        for charge in charges:
            at_edge, sums = kernel * charge * (-1.0) ** m[:, 2], np.zeros((len(g), 2), complex)
            np.add.at(sums, column, np.stack([at_edge, 1j * waves[:, 2] * at_edge], axis=1))
            profiles = np.zeros((len(g), self.points), complex)
            profiles[g > 0] = self._decaying(sums[g > 0, 0], sums[g > 0, 1], g[g > 0], edge)
            value, slope = sums[g.argmin()].real
            profiles[g.argmin()] = self._planar(value, slope, charge[~m.any(axis=1)].real.sum(), edge)
            found.append(np.fft.fft(profiles, norm="forward")[column, m[:, 2]])
        return np.array(found)

    def at(self, system: System, m: np.ndarray, density: np.ndarray) -> Contribution:
        unbiased, edge = super().at(system, m, density), cell_height(system, 2) / 2
        profile = self.bias * np.polynomial.Polynomial([edge + self.distance, -1])
        applied = of_planes(self._joined(profile, edge), m, 2)
        of_ions = -float(valences(system) @ profile(2 * edge * ((system.positions[:, 2] + 0.5) % 1 - 0.5)))
        return replace(
            unbiased,
            potential=unbiased.potential + applied,
            energy=unbiased.energy + overlap(system, applied, density) + of_ions,
            ions=unbiased.ions + of_ions,
        )
