"""From the grids that people make to an even grid over exactly one cell. Lengths are in bohr."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples


def print_resolution(values: np.ndarray) -> float:
    """The last decimal place to which the largest of the values were printed."""
    size = np.abs(values).max()
    if size == 0:
        return 0.0
    large = values[np.abs(values) >= 10 ** np.floor(np.log10(size)) / 3]
    for decimals in range(13):
        if (np.abs(np.round(large, decimals) - large) <= 1e-14 * size).all():
            return max(10.0**-decimals, 2e-7 * size)
    return 2e-7 * size  # single precision


def _repeats_its_start(values: np.ndarray, axis: int) -> bool:
    """With no cell to go by: equal ends are one point if the seam is smoother without the last."""
    values = np.moveaxis(values, axis, 0)
    if len(values) < 8 or np.abs(values[0] - values[-1]).max() > 1e-6 * np.ptp(values):
        return False
    kept, dropped = (
        np.abs(np.diff(np.concatenate([tail, values[:4]]), n=4, axis=0)).max()
        for tail in (values[-4:], values[-5:-1])
    )
    return bool(dropped < 0.5 * kept and kept > 1e-9 * np.ptp(values))


def _without_end(values: np.ndarray, axis: int) -> np.ndarray:
    mismatch = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
    if mismatch > 1e-2 * np.abs(values).max():
        raise InputError(
            f"the grid's first and last points along axis {axis + 1} are one cell apart, but their values "
            f"differ by {mismatch:.3g}: the data are not periodic in this cell"
        )
    return np.delete(values, -1, axis)


def _span_error(span: float, length: float, is_whole: bool) -> InputError:
    ratio = span / length
    if abs(ratio * units.ANGSTROM - 1) < 0.03:
        cause = 'Probably its lengths are in ångström: set length_unit = "angstrom" (--length-unit)'
    elif abs(ratio / units.ANGSTROM - 1) < 0.03:
        cause = "Probably the lattice was given in ångström (it must be in bohr), or length_unit is wrong"
    elif is_whole:
        cause = (
            f"The file is of another lattice, which differs by {abs(ratio - 1):.2%}: use one structure for "
            "the density, any baseline and the system"
        )
    elif ratio < 1:
        cause = (
            "The grid covers only part of the cell: the file may be cut off; or correct the lattice, or "
            "leave it out to take the file's"
        )
    else:
        cause = "Check the coordinate's column; or correct the lattice, or leave it out to take the file's"
    return InputError(f"the grid spans {span:.6g} bohr, but the cell is {length:.6g} bohr long. {cause}")


def even_samples(
    values: np.ndarray,
    steps: np.ndarray | None,
    origin: np.ndarray,
    cell: Lattice | None,
    endpoint: bool | None,
    slack: float = 0.0,
    has_counts: bool = False,
) -> Samples:
    """Values at origin + Σ i_j steps_j. The cell or the steps may be unknown; `slack` is in bohr.

    A file that `has_counts` of its points has been checked against them, and so is not cut off.
    """
    notes = []
    for axis, count in enumerate(values.shape):
        repeated = endpoint
        if cell is not None and steps is not None:
            step, length = np.linalg.norm(steps[axis]), np.linalg.norm(cell.vectors[axis])
            tolerance = min(0.3 * step, max(1e-4 * length, slack))
            repeated = bool(abs((count - 1) * step - length) <= tolerance)
            if not repeated and abs(count * step - length) > tolerance:
                # A grid that was cut off lacks at least a whole step.
                is_whole = has_counts or abs(count * step - length) < 0.7 * step
                raise _span_error(float(count * step), float(length), bool(is_whole))
            if steps[axis] @ cell.vectors[axis] < (1 - 1e-6) * step * length:
                raise InputError(f"the grid's axis {axis + 1} does not point along lattice vector {axis + 1}")
        elif repeated is None and _repeats_its_start(values, axis):
            repeated = True
            notes.append(f"the last point along axis {axis + 1} was taken to repeat the first (key endpoint)")
        values = _without_end(values, axis) if repeated else values
    if cell is None:
        if steps is None:
            raise InputError("it holds no coordinates, so the lattice must be given")
        cell = Lattice.of(steps * np.array(values.shape)[:, None], "the file's cell")
        notes.append(f"the cell was taken from the file: {np.round(cell.vectors, 8).squeeze().tolist()} bohr")
    return Samples(values, cell, origin, tuple(notes))


@dataclass(frozen=True)
class _Axis:
    start: float
    step: float
    even: bool


def _fit_axis(x: np.ndarray, resolution: float, length: float | None) -> _Axis:
    """The even grid that sorted coordinates would print as, if there is one."""
    index = np.arange(len(x))
    step = (x[-1] - x[0]) / (len(x) - 1)
    tolerance = min(0.5 * resolution, 0.2 * step) * (1 + 1e-6) + 1e-9 * step
    # The simplest grid that fits is the likeliest: the cell's own step, and the first point as printed.
    exact = [] if length is None else [length / len(x), length / (len(x) - 1)]
    for candidate in (*exact, step, float(np.polyfit(index, x, 1)[0])):
        offsets = x - candidate * index
        for start in (
            x[0],
            -candidate * round(-2 * x[0] / candidate) / 2,
            (offsets.min() + offsets.max()) / 2,
        ):
            if np.abs(offsets - start).max() <= tolerance:
                return _Axis(float(start), candidate, True)
    return _Axis(float(x[0]), step, bool(np.abs(x - x[0] - step * index).max() <= 2 * tolerance))


def _resampled(x: np.ndarray, values: np.ndarray, cell: Lattice | None, resolution: float) -> Samples:
    from scipy.interpolate import make_interp_spline

    if cell is None:
        raise InputError("its grid is uneven, or lacks rows, so the lattice must be given")
    length, spacing = float(cell.vectors[0, 0]), np.diff(x)
    seam = x[0] + length - x[-1]
    if abs(seam) <= min(resolution + 1e-9 * length, 0.3 * spacing.min()):
        x, values = x[:-1], _without_end(values, 0)
    elif not 0 < seam <= max(3 * max(spacing[0], spacing[-1]), 1.5 * spacing.max()):
        raise _span_error(float(x[-1] - x[0]), length, is_whole=False)
    if spacing.max() > max(length / 8, 10 * np.median(spacing)):
        raise InputError(
            f"the grid has a hole of {spacing.max():.4g} bohr after x = {x[spacing.argmax()]:.6g}"
        )
    degree = 5 if len(x) > 8 else 1
    spline = make_interp_spline([*x, x[0] + length], [*values, values[0]], k=degree, bc_type="periodic")
    count = int(np.clip(2 * length / spacing.min(), 8 * len(x), max(2**15, len(x))))
    note = "the grid is uneven: it was resampled by a periodic spline, whose error counts as noise"
    return Samples(spline(x[0] + length * np.arange(count) / count), cell, x[:1].copy(), (note,))


def samples_on_line(
    x: np.ndarray,
    values: np.ndarray,
    lines: list[int],
    unit: float,
    cell: Lattice | None,
    endpoint: bool | None,
) -> Samples:
    """From coordinates in any order, in units of `unit` bohr."""
    resolution, order = unit * print_resolution(x), np.argsort(x, kind="stable")
    x, values = unit * x[order], values[order]
    if len(x) < 3:
        raise InputError("it needs at least three points")
    if (twins := np.flatnonzero(np.diff(x) <= 1e-12 * (x[-1] - x[0]))).size:
        first, second = lines[order[twins[0]]], lines[order[twins[0] + 1]]
        raise InputError(
            f"lines {first} and {second} have the same coordinate. Remove a repeated row, print more "
            "digits, name the coordinate's column (key coordinates), or give the lattice in 2 or 3 dimensions"
        )
    axis = _fit_axis(x, resolution, None if cell is None else float(cell.vectors[0, 0]))
    if not axis.even:
        return _resampled(x, values, cell, resolution)
    return even_samples(
        values, np.array([[axis.step]]), np.array([axis.start]), cell, endpoint, 2 * resolution
    )


def samples_at_points(
    points: np.ndarray,
    values: np.ndarray,
    unit: float,
    cell: Lattice | None,
    endpoint: bool | None,
    resolution: float = 0.0,
) -> Samples:
    """From Cartesian points (n, d), in any order, that fill an even grid along the lattice vectors."""
    resolution = resolution or unit * print_resolution(points.ravel())
    frame = (
        np.eye(points.shape[1])
        if cell is None
        else cell.vectors / np.linalg.norm(cell.vectors, axis=1)[:, None]
    )
    along = unit * points @ np.linalg.inv(frame)
    indices, starts, steps = [], [], []
    for column in along.T:
        gaps = np.diff(np.sort(column))
        count = 1 + int((gaps > 0.5 * gaps.max()).sum())
        if count < 2:
            raise InputError("its points do not spread along every lattice vector")
        index = np.rint((column - column.min()) / np.ptp(column) * (count - 1)).astype(int)
        step, start = np.polyfit(index, column, 1)
        if np.abs(column - start - step * index).max() > min(0.2 * step, 3 * resolution + 1e-6 * step):
            raise InputError(
                "in 2 or 3 dimensions the points must lie on an even grid along the lattice vectors; "
                "for an oblique cell, give the lattice"
            )
        indices.append(index)
        starts.append(0.0 if abs(start) < resolution and column.min() == 0 else start)
        steps.append(step)
    shape = tuple(int(index.max()) + 1 for index in indices)
    if (
        np.prod(shape, dtype=float) != len(values)
        or np.bincount(np.ravel_multi_index(indices, shape)).max() > 1
    ):
        raise InputError(f"its {len(values)} points do not fill a grid of {shape} once each: is it cut off?")
    grid = np.empty(shape)
    grid[tuple(indices)] = values
    return even_samples(
        grid, frame * np.array(steps)[:, None], np.array(starts) @ frame, cell, endpoint, resolution
    )
