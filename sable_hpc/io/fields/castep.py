"""CASTEP's formatted density, `.den_fmt`: rows `i j k charge [spin]`, in electrons per cell."""

import math
import re

import numpy as np

from sable_hpc.basis.sizes import MAX_GRID_POINTS
from sable_hpc.errors import InputError
from sable_hpc.io.text import check_last_number, numbers_in
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples

_UNITS = {"a": "angstrom", "ang": "angstrom", "bohr": "bohr", "a0": "bohr", "nm": "nm"}


def is_castep(text: str) -> bool:
    return re.search(r"BEGIN header\s+Real Lattice", text[:1000]) is not None


def _header(lines: list[str]) -> tuple[Lattice, int, tuple[int, ...]]:
    """The cell, the number of spins and the grid, from the lines from the lattice's title on."""
    stated = re.match(r"\s*Real Lattice\((\w+)\)", lines[0])
    if len(lines) < 6 or stated is None or stated[1].lower() not in _UNITS:
        raise InputError("its header is cut off, or gives the lattice in a unit other than A, Bohr or nm")
    vectors = [numbers_in(" ".join(line.split()[:3]), "lattice") for line in lines[1:4]]
    cell = Lattice.of(vectors, "its lattice")
    spins, grid = lines[4].partition("!")[0].split(), numbers_in(lines[5].partition("!")[0], "grid")
    if spins[1:] == ["T"]:
        raise InputError("it holds a non-collinear magnetisation, which cannot be inverted")
    if spins[:1] not in (["1"], ["2"]) or grid.shape != (3,) or (grid % 1).any() or grid.min() < 1:
        raise InputError("its header is damaged: expected the number of spins, and then the grid")
    if grid.prod() > MAX_GRID_POINTS:
        raise InputError(f"its grid is past the limit of {MAX_GRID_POINTS:,} points")
    return (
        Lattice.of(cell.vectors * units.LENGTHS[_UNITS[stated[1].lower()]]),
        int(spins[0]),
        tuple(map(int, grid)),
    )


def read_castep(text: str) -> Samples:
    head, _, rest = text[text.index("Real Lattice") :].partition("END header")
    cell, spins, shape = _header([line for line in head.splitlines() if line.strip()])
    # Intel's compiler wraps the header's last line, which is text.
    body = re.sub(r"\A.*\n(?:\s*[A-Za-z_*].*\n)?", "", rest)
    if not body.endswith("\n"):
        check_last_number(
            [line.split()[-1] for line in body[-2000:].splitlines() if line.strip()], text.count("\n") + 1
        )
    values = numbers_in(body, "density")
    if len(values) != (3 + spins) * math.prod(shape):
        raise InputError(
            f"it is cut off or damaged: it has {len(values) / (3 + spins):g} of {math.prod(shape)} rows"
        )
    rows = values.reshape(-1, 3 + spins)
    indices = rows[:, :3] - 1
    if (indices % 1).any() or (indices < 0).any() or (indices >= shape).any():
        raise InputError(f"it is damaged: a row's indices are not those of a point of the grid {shape}")
    grids = np.full((*shape, spins), np.nan)
    grids[tuple(indices.astype(int).T)] = rows[:, 3:] / cell.volume
    if np.isnan(grids).any():
        raise InputError("it is damaged: its rows do not name each point of the grid once")
    return Samples(grids[..., 0], cell, np.zeros(3), magnetisation=grids[..., 1] if spins == 2 else None)
