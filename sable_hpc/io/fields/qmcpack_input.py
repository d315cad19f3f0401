"""What QMCPACK's input XML says of a run's cell, its atoms, and the grid of its density."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sable_hpc.basis.sizes import MAX_GRID_POINTS
from sable_hpc.errors import InputError, naming
from sable_hpc.io.text import numbers_in, read_bytes, unpacked
from sable_hpc.model import units
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice


@dataclass(frozen=True)
class Histogram:
    name: str  # of the estimator
    cell: Lattice  # that the bins fill
    corner: np.ndarray
    shape: tuple[int, ...]
    atoms: tuple[Atom, ...]
    primitive: Lattice
    volume: float  # of the simulation's cell, all of whose electrons fall into the bins


def _parsed(path: Path) -> Element:
    try:
        return ElementTree.fromstring(unpacked(path), forbid_dtd=True)
    except (ParseError, DefusedXmlException) as error:
        raise InputError(
            f"{path} is damaged, or declares entities, which are not expanded ({error})"
        ) from None


def _input_of(statistics: Path) -> tuple[Path, Element]:
    """The input whose project has the file's name; or the only one beside it."""
    project = re.sub(r"(\.g\d+)?\.s\d+\.stat\.h5.*", "", statistics.name)
    inputs = [
        path for path in sorted(statistics.parent.glob("*.xml")) if b"<simulation" in read_bytes(path, 4000)
    ]
    named = [
        path
        for path in inputs
        if re.search(rf"id\s*=\s*.{re.escape(project)}['\"]".encode(), read_bytes(path, 4000))
    ]
    if not named and len(inputs) != 1:
        raise InputError(
            f"its cell and grid are in QMCPACK's input: put the XML of project {project!r} beside it"
        )
    path = (named or inputs)[0]
    root = _parsed(path)
    root.extend([_parsed(path.parent / each.attrib["href"]) for each in root.findall(".//include[@href]")])
    return path, root


def _parameter(parent: Element, name: str, count: int) -> np.ndarray | None:
    if (found := parent.find(f".//parameter[@name='{name}']")) is None:
        return None
    if len(values := numbers_in(found.text or "", name)) != count:
        raise InputError(f"its {name} must have {count} number(s)")
    return values * (units.ANGSTROM if found.get("units", "bohr").lower().startswith("a") else 1)


def _atoms(root: Element, simulation: Lattice, cell: Lattice) -> tuple[Atom, ...]:
    ions = [each for each in root.iter("particleset") if each.find("group[@name='u']") is None]
    atoms = []
    for holder in [*ions[:1], *(ions[0].findall("group") if ions else [])]:
        if (listed := holder.find("attrib[@name='position']")) is None:
            continue
        positions = numbers_in(listed.text or "", "positions").reshape(-1, 3)
        positions = positions @ simulation.vectors if listed.get("condition") == "1" else positions
        own = holder if holder.tag == "group" else holder.findall("group")[0]
        labels = holder.findtext("attrib[@name='ionid']", "").split() or [own.attrib["name"]] * len(positions)
        fractions = np.round(positions @ np.linalg.inv(cell.vectors), 7).tolist()
        atoms += [Atom(label, tuple(each)) for label, each in zip(labels, fractions, strict=True)]
    return tuple(atoms)


def _histogram(root: Element) -> Histogram:
    box = next(root.iter("simulationcell"))
    lattice, scale = _parameter(box, "lattice", 9), _parameter(box, "scale", 1)
    if lattice is None:
        raise InputError("it gives no lattice")
    simulation = Lattice.of(lattice.reshape(3, 3) * (1 if scale is None else scale), "its lattice")
    estimators = [each for each in root.iter("estimator") if "spindensity" in f"{each.attrib}".lower()]
    if not estimators:
        raise InputError('it has no estimator of type "spindensity"')
    own, grid, steps, corner, centre = (
        _parameter(estimators[-1], name, 9 if name == "cell" else 3)
        for name in ("cell", "grid", "dr", "corner", "center")
    )
    cell = simulation if own is None else Lattice.of(own.reshape(3, 3), "the estimator's cell")
    if grid is None and steps is not None and steps.min() > 0:
        grid = np.ceil(np.linalg.norm(cell.vectors, axis=1) / steps)
    if grid is None or (grid % 1).any() or grid.min() < 1 or math.prod(grid.tolist()) > MAX_GRID_POINTS:
        raise InputError(f"its estimator needs a grid, of at most {MAX_GRID_POINTS:,} bins")
    if corner is None:
        corner = np.zeros(3) if centre is None else centre - cell.vectors.sum(axis=0) / 2
    if simulation.multiples_of(cell) is None:
        raise InputError("its estimator's cell is neither the simulation's nor a primitive cell of it")
    tiling = next(
        (each.attrib["tilematrix"] for each in root.iter() if "tilematrix" in each.attrib),
        "1 0 0 0 1 0 0 0 1",
    )
    primitive = Lattice.of(
        np.linalg.solve(numbers_in(tiling, "tilematrix").reshape(3, 3), simulation.vectors)
    )
    name = estimators[-1].get("name", "SpinDensity")
    return Histogram(
        name,
        cell,
        corner,
        tuple(map(int, grid)),
        _atoms(root, simulation, cell),
        primitive,
        simulation.volume,
    )


def read_input(statistics: Path) -> Histogram:
    path, root = _input_of(statistics)
    with naming(str(path)):
        try:
            return _histogram(root)
        except InputError:
            raise
        except (LookupError, ValueError, StopIteration) as error:
            raise InputError(f"it is damaged, or not an input of QMCPACK ({error!r})") from None
