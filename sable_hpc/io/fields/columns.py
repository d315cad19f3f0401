"""A field from the columns of a table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.fields import grids
from sable_hpc.io.fields.request import NAMES, Request
from sable_hpc.io.fields.stated_units import Stated
from sable_hpc.io.fields.table import Table, bare_name
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples

_SPIN = re.compile(r"(^|[\W_])(up|down|dn|alpha|beta|mag\w*|spin)($|[\W_])|[↑↓]", re.IGNORECASE)
_ERRORS = re.compile(r"(^|[\W_])(err\w*|erbar|sigma|std\w*|stderr|uncertaint\w+|σ)($|[\W_])", re.IGNORECASE)


def _columns(table: Table, request: Request) -> tuple[list[int], int]:
    """The indices of the coordinates and of the value."""
    names = [bare_name(name) for name in table.names]
    if request.coordinates is not None:
        axes = [table.index(column) for column in request.coordinates]
    else:
        axes = [names.index(axis) for axis in "xyz" if axis in names]
        dimension = request.cell.dimension if request.cell else len(axes) or 1
        if len(axes) != dimension:
            axes = list(range(dimension)) if table.width > dimension else []
    named = [name for name in NAMES[request.quantity] if name in names and names.index(name) not in axes]
    others = [index for index in range(table.width) if index > max(axes, default=-1)]
    if request.column is not None or named:
        value = table.index(named[0] if request.column is None else request.column)
    elif len(others) == 1 or (others and axes and not names):
        value = others[0]
    else:
        listed = ", ".join(table.names) or f"1 to {table.width}"
        raise InputError(f"it is not clear which column holds the {request.quantity}: set column ({listed})")
    if value in axes or len(axes) > 3 or (request.cell and len(axes) not in (0, request.cell.dimension)):
        raise InputError("coordinates must name one column for each dimension, and column another one")
    return axes, value


def _stated(table: Table, axes: list[int], column: int) -> Stated:
    """A column's own name has the last word on its values, since a comment may speak of another column."""
    stated, names = Stated(), table.names or [""] * table.width
    # A comment of just as many words as there are columns passes for their names.
    unsure = (
        [" ".join(names)]
        if not any(bare_name(name) in (*"xyzr", *sum(NAMES.values(), ())) for name in names)
        else []
    )
    for line in [*table.remarks, *unsure]:
        stated.read(line[:500])
    own = (
        Stated()
        if unsure and not re.search(r"[(\[/_]", names[column])
        else Stated().read(names[column], of_values=True)
    )
    for axis in axes:
        named = Stated().read(names[axis].replace("/", " "))
        stated.length |= named.length | ({"bohr"} if named.atomic else set())
    stated.per = own.per or ({"bohr"} if own.atomic else stated.per)
    stated.energy = own.energy or ({"hartree"} if own.atomic else stated.energy)
    return stated


def on_cell_grid(values: np.ndarray, request: Request, origin: np.ndarray | None = None) -> Samples:
    """From values without coordinates."""
    cell = request.cell
    if values.size < 2 or (cell is not None and values.ndim != cell.dimension):
        raise InputError(f"an array of shape {values.shape} does not fit the lattice's dimension")
    start = np.zeros(values.ndim) if origin is None or cell is None else cell.point("origin", origin)
    return grids.even_samples(values, None, start, cell, request.endpoint)


def _are_fractions(positions: np.ndarray, cell: Lattice) -> bool:
    """Whether they span the unit cube, in a cell that is far larger than it."""
    spans = np.ptp(positions, axis=0)
    return bool(((spans > 0.6) & (spans < 1.001)).all() and np.linalg.norm(cell.vectors, axis=1).min() > 3.2)


def _count_points(positions: np.ndarray) -> bool:
    """Whether they count a grid's points from 0 or 1, as cut3d's do."""
    counts = np.ptp(positions, axis=0) + 1
    start_alike = set(positions.min(axis=0)) in ({0}, {1})
    return not (positions % 1).any() and start_alike and counts.prod() < 2 * len(positions)


def _are_indices(positions: np.ndarray, cell: Lattice) -> bool:
    """And not lengths, as they would be if steps of one filled the cell."""
    counts = np.ptp(positions, axis=0) + 1
    fills_cell = any(np.allclose(cell.vectors, np.diag(counts - closed), atol=1e-3) for closed in (0, 1))
    return _count_points(positions) and not fills_cell


def _check_indices_have_a_cell(table: Table, request: Request) -> None:
    if request.cell is not None or request.coordinates is not None or table.names or table.width < 4:
        return
    try:
        positions = np.stack([table.numbers(axis) for axis in range(3)], axis=1)
    except InputError:  # whoever needs that column will say so
        return
    if _count_points(positions) and np.ptp(positions, axis=0).all():
        raise InputError("its first three columns count the points of a grid, but give no cell: set lattice")


def from_table(table: Table, request: Request) -> Samples:
    _check_indices_have_a_cell(table, request)
    axes, column = _columns(table, request)
    values, stated, notes = table.numbers(column), _stated(table, axes, column), []
    if request.column is None and table.width > len(axes) + 1:
        notes.append(f"the {request.quantity} was read from column {column + 1} of {table.width}")
        if request.quantity == "density" and any(map(_SPIN.search, table.names)):
            notes.append("the file's columns of spin were not used: name both, up and down, with column")
    unused = [name for name in table.names if _ERRORS.search(name)]
    if request.quantity == "density" and not request.has_error_column and unused:
        notes.append(
            f"the column {unused[0]!r} was not used: if it holds error bars, name it with error_column"
        )
    if not axes:
        stated.length = stated.length or stated.per
    unit = request.lengths(stated, notes)
    if (
        stated.atomic
        and unit != "bohr"
        and request.quantity == "density"
        and not (stated.per or request.value_unit)
    ):
        raise InputError(f"it speaks of atomic units and of {unit}: set value_unit")
    options: Any
    points, options = (
        [table.numbers(axis) for axis in axes],
        (units.LENGTHS[unit], request.cell, request.endpoint),
    )
    if len(axes) == 1:
        samples = grids.samples_on_line(points[0], values, table.lines, *options)
    elif axes:
        positions = np.stack(points, axis=1)
        if request.cell is not None and unit == "bohr" and _are_indices(positions, request.cell):
            notes.append("the coordinates were read as the indices of the grid's points")
            indices = positions - positions.min(axis=0)
            positions = indices / (indices.max(axis=0) + (not request.endpoint)) @ request.cell.vectors
            options = (*options, 1e-9)
        elif (
            request.cell is not None
            and unit in ("bohr", "angstrom")
            and _are_fractions(positions, request.cell)
        ):
            notes.append("the coordinates were read as fractions of the lattice vectors")
            positions = positions @ request.cell.vectors / options[0]
            options = (
                *options,
                grids.print_resolution(np.concatenate(points))
                * np.abs(request.cell.vectors).sum(axis=0).max(),
            )
        samples = grids.samples_at_points(positions, values, *options)
    else:
        samples = on_cell_grid(values, request)
    factor = request.factor(
        stated, unit if request.quantity == "density" else "hartree", samples.cell.dimension, notes
    )
    label = table.names[column] if table.names else ""
    return replace(samples, values=factor * samples.values, notes=(*notes, *samples.notes), label=label)
