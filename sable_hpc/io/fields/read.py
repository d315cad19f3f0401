"""A density or a potential from a file of any supported kind, as samples in atomic units."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.errors import InputError, choice
from sable_hpc.io.fields import casino, castep, monte_carlo, qmcpack
from sable_hpc.io.fields.arrays import from_binary
from sable_hpc.io.fields.columns import from_table
from sable_hpc.io.fields.qmcpack_run import is_statistics
from sable_hpc.io.fields.request import NAMES, Request
from sable_hpc.io.fields.spin_grids import with_spin
from sable_hpc.io.fields.table import parse_table
from sable_hpc.io.fields.volumes import format_of, from_volume
from sable_hpc.io.text import decoded, is_packed, plain_name, read_bytes, read_text, unpacked
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples


def _refuse_other_files(path: Path, start: bytes) -> None:
    if start[257:262] == b"ustar" or (
        start.startswith(b"PK\x03\x04") and b".npy" not in start[:400] and path.suffix == ".zip"
    ):
        raise InputError("it is an archive: unpack it, and give the .save folder or the density's file")
    if re.match(rb".*\n( +\d+){8} *\r?\n +-?\d+( +-?\d+\.\d+){6} *\r?\n", start[:2000]):
        raise InputError(
            "it is pp.x's own filplot file: give the .save folder, or let pp.x write a cube "
            "(iflag = 3, output_format = 6)"
        )


def _density_only(read: Callable[[], Samples]) -> Callable[[Request], Samples]:
    def answer(request: Request) -> Samples:
        if request.quantity != "density" or request.column or request.length_unit or request.value_unit:
            raise InputError(
                "its format holds one density, in units of its own: leave out column and the units"
            )
        return read()

    return answer


def _from_grid_file(path: Path, text: str, kind: str, request: Request) -> Samples:
    """QMCPACK's qdens writes electrons per bin, in files that otherwise hold densities."""
    if kind == "cube" or request.quantity != "density" or request.value_unit is not None:
        return from_volume(text, kind, request)
    as_written = replace(request, value_unit="bohr") if kind == "xsf" else request
    samples = from_volume(text, kind, as_written)
    if not qmcpack.is_from_qdens(path, samples, kind):
        return from_volume(text, kind, request) if kind == "xsf" else samples
    upper = path.with_name(re.sub(r"(?i)\.(xsf|chgcar)\b", r"+err\g<0>", path.name))
    bars = from_volume(read_text(upper), kind, as_written) if upper != path and upper.exists() else None
    return qmcpack.from_qdens(path, samples, bars, kind)


def _in_the_cell(read: Callable[[Request], Samples], request: Request) -> Samples:
    """A density on a supercell of the lattice is folded into it."""
    cell = request.cell
    try:
        samples = read(request)
    except InputError as error:
        try:
            samples = read(replace(request, cell=None, electrons=None))
        except InputError:
            raise error from None
        if (
            cell is None
            or request.quantity != "density"
            or samples.cell.volume < 1.5 * cell.volume
            or samples.cell.multiples_of(cell) is None
        ):
            raise
    return samples if cell is None or samples.cell.matches(cell, 1e-4) else monte_carlo.folded(samples, cell)


def _reader(path: Path) -> Callable[[Request], Samples]:
    """The file is parsed once, however many of its columns are asked for."""
    if is_statistics(path) and read_bytes(path, 1):
        return _density_only(lambda: qmcpack.read_qmcpack(path))
    name, content = plain_name(path), unpacked(path) if is_packed(path) else None
    _refuse_other_files(path, content or read_bytes(path, 2000))
    marked = (content or read_bytes(path, 8)).startswith((b"\x93NUMPY", b"PK\x03\x04", b"\x89HDF"))
    if marked or h5py.is_hdf5(path) or name.endswith((".npy", ".npz", ".h5", ".hdf5")):
        return lambda request: from_binary(path, content, request)
    text = read_text(path) if content is None else decoded(content, path)
    if casino.is_casino(text):
        return _density_only(lambda: casino.read_casino(text))
    if castep.is_castep(text):
        return _density_only(lambda: castep.read_castep(text))
    if (kind := format_of(name)) is not None:
        return lambda request: _from_grid_file(path, text, kind, request)
    table = parse_table(text)
    return lambda request: from_table(table, request)


def _one_or_two(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, 2):
        raise InputError(f"{name} must be one, or two for spin up and down")
    return values


def read_field(
    path: str | Path | Sequence[str | Path],
    *,
    quantity: str = "density",
    lattice: Any = None,
    electrons: float | None = None,
    column: int | str | Sequence[int | str] | None = None,
    error_column: int | str | None = None,
    coordinates: Sequence[int | str] | None = None,
    dataset: str | Sequence[str] | None = None,
    length_unit: str | None = None,
    value_unit: str | None = None,
    endpoint: bool | None = None,
    vmc: str | Path | None = None,
) -> Samples:
    """Read a grid, a table, or the density of QMCPACK, CASINO or CASTEP; also from gzip, bzip2 or xz.

    The grids and tables are text columns, .npy, .npz, HDF5, a result, cube, XSF and CHGCAR.
    Two paths, columns or datasets are the densities of spin up and down; or the total and the magnetisation,
    if one is far from positive or has a name such as "mag" or "spin". A stated unit is heeded.

    Args:
        path: The file.
        quantity: "density" or "potential".
        lattice: The cell in bohr, (d, d); by default the file's. A supercell's density is folded into it.
        electrons: Per cell, to settle the unit of an XSF file.
        column: Of the values, by name or by number from 1; or the number of a grid or an image.
        error_column: Of the density's standard errors.
        coordinates: The columns of the positions.
        dataset: The array of an .npz or HDF5 file.
        length_unit: "bohr", "angstrom", "nm" or "pm".
        value_unit: The length that a density is per; for a potential "hartree", "rydberg" or "ev".
        endpoint: Whether the last point repeats the first, where no `lattice` decides it.
        vmc: The file of the VMC density, with which a DMC one is extrapolated.

    Returns:
        Samples in hartree and bohr, with `values` (n_1, ..., n_d), `lattice`, `atoms` and `notes`. They
        serve as a density for `invert`, or as a term of a system's potential.
    """
    if vmc is not None:
        others = {name: value for name, value in locals().items() if name not in ("path", "vmc")}
        return monte_carlo.extrapolated(read_field(path, **others), read_field(vmc, **others))
    is_density = choice("quantity", quantity, NAMES) == "density"
    if length_unit is not None:
        choice("length_unit", length_unit, units.LENGTHS)
    if value_unit is not None:
        choice("value_unit", value_unit, units.LENGTHS if is_density else units.ENERGIES)
    cell, reader = None if lattice is None else Lattice.of(lattice), cache(_reader)
    paths, columns, datasets = (
        _one_or_two("path", path),
        _one_or_two("column", column),
        _one_or_two("dataset", dataset),
    )
    spins = max(map(len, (paths, columns, datasets)))
    if (spins == 2 or error_column is not None) and not is_density:
        raise InputError("only a density can have two spins or error bars")
    given: dict[str, Any] = {"length_unit": length_unit, "value_unit": value_unit, "endpoint": endpoint}
    request = Request(
        quantity=quantity,
        cell=cell,
        electrons=electrons,
        column=None,
        coordinates=coordinates,
        dataset=None,
        has_error_column=error_column is not None,
        **given,
    )

    def read(place: int, **changes: Any) -> Samples:
        file = Path(paths[place % len(paths)]).expanduser()
        chosen = {
            "column": columns[place % len(columns)],
            "dataset": datasets[place % len(datasets)],
        } | changes
        try:
            found = _in_the_cell(reader(file), replace(request, **chosen))
        except InputError as error:
            raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from None
        names = [file.name if paths[1:] else None, found.label or chosen["column"], chosen["dataset"]]
        return replace(found, label=" ".join(str(name) for name in names if name is not None))

    if spins == 2:
        if error_column is not None:
            raise InputError("the densities of the two spins must be without error bars")
        return with_spin(read(0), read(1))
    samples = read(0)
    if error_column is None:
        return samples
    errors = read(0, column=error_column, dataset=None).values
    if (
        errors.shape != samples.values.shape
        or errors.min() < -1e-3 * errors.max()
        or np.array_equal(errors, samples.values)
    ):
        raise InputError(
            f"{paths[0]}: error_column must be another column, of standard errors that are not negative"
        )
    return replace(samples, errors=np.abs(errors))
