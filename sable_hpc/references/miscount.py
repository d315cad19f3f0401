"""Why a density may hold the wrong number of electrons."""

import numpy as np

from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples

_SEAM = 4.0  # times the largest bend inside, which the bend across a periodic cell's faces does not reach
_COARSE = 0.02  # of the mean density in the grid's shortest waves, which a resolved density does not have


def _has_seam(values: np.ndarray, axis: int) -> bool:
    values = np.moveaxis(values, axis, 0)
    if len(values) < 6:
        return False
    bends = (
        np.abs(np.roll(values, 1, 0) - 2 * values + np.roll(values, -1, 0))
        .reshape(len(values), -1)
        .max(axis=1)
    )
    # A nucleus on the face has a cusp, which bends one plane of points. A cut bends both.
    return bool(min(bends[0], bends[-1]) > _SEAM * bends[1:-1].max() + 1e-3 * np.ptp(values))


def grid_faults(samples: Samples, only_certain: bool = False) -> list[str]:
    """What the grid itself shows to be wrong."""
    values, faults = samples.values, []
    if seams := [str(axis + 1) for axis in range(values.ndim) if _has_seam(values, axis)]:
        faults.append(
            f"the grid covers only part of the cell, as the values jump between the ends of axis {seams[0]}"
        )
    if only_certain or faults:
        return faults
    spectrum = np.abs(np.fft.fftn(values))
    shortest = max(spectrum.take(count // 2, axis).max() for axis, count in enumerate(values.shape))
    if shortest > _COARSE * spectrum.flat[0]:
        faults.append("the grid is too coarse for the density's peaks, and miscounts them: write a finer one")
    return faults


def likely_cause(count: float, electrons: float | None, cell: Lattice, samples: Samples | None) -> str:
    """A sentence without its full stop. The right number of `electrons` may not be known."""
    factors = {
        "it is the density of one spin only": 0.5,
        "it is normalised to 1": 1 / (electrons or 1),
        "its values are per ångström but its lengths are in bohr": units.ANGSTROM**cell.dimension,
        "its lengths are in ångström but its values are per bohr": units.ANGSTROM**-cell.dimension,
        "its values are multiplied by the cell's volume": cell.volume,
    }
    likely = [
        cause
        for cause, factor in factors.items()
        if electrons and abs(factor - 1) > 0.1 and abs(count / electrons / factor - 1) < 0.02
    ]
    likely += [] if samples is None else grid_faults(samples)
    if likely:
        return "Probably " + ", or ".join(likely)
    return "Check electrons, the units and the column, and that the grid is fine and covers the whole cell"
