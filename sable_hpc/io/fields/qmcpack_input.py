"""What QMCPACK's input XML says of a run's cell, its atoms, and the grid of its density."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sable_hpc.basis.sizes import MAX_GRID_POINTS
from sable_hpc.errors import InputError, naming
from sable_hpc.io.fields.open_boundaries import OpenBoundaries
from sable_hpc.io.fields.qmcpack_run import project_ids, series_of, twist_of
from sable_hpc.io.fields.qmcpack_settings import (
    check_particles,
    foreign_terms,
    has_spinors,
    ion_charges,
    open_axes,
    setting_notes,
)
from sable_hpc.io.text import numbers_in, plain_name, read_text
from sable_hpc.model import units
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.premises import FailedPremise

_MAX_SERIES = 1000  # their numbers have three digits


@dataclass(frozen=True)
class Histogram:
    name: str  # of the estimator
    cell: Lattice  # that the bins fill
    corner: np.ndarray
    shape: tuple[int, ...]
    atoms: tuple[Atom, ...]
    primitive: Lattice
    volume: float  # of the simulation's cell, all of whose electrons fall into the bins
    has_spinors: bool
    magnetisation_name: str | None  # of the estimator of spinors' magnetisation, in the same bins
    boundaries: OpenBoundaries
    source: Path
    notes: tuple[str, ...]
    failed_premises: tuple[FailedPremise, ...]

    def matches(self, other: "Histogram") -> bool:
        """Whether the two describe the same bins in the same crystal."""
        ours, theirs = ([atom.position for atom in each.atoms] for each in (self, other))
        return (
            (self.shape, self.has_spinors) == (other.shape, other.has_spinors)
            and [atom.element for atom in self.atoms] == [atom.element for atom in other.atoms]
            and self.cell.matches(other.cell, 1e-6)
            and np.allclose(self.corner, other.corner, atol=1e-6)
            and np.allclose(ours, theirs, atol=1e-6)
        )


def _parsed(path: Path) -> Element:
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path), flags=re.DOTALL)
    try:
        return ElementTree.fromstring(text, forbid_dtd=True)
    except (ParseError, DefusedXmlException) as error:
        raise InputError(
            f"{path} is damaged, or declares entities, which are not expanded ({error})"
        ) from None


def _project_of(path: Path) -> str | None:
    """Its id, or "" if it names none; None if the file is no input of QMCPACK."""
    try:
        text = re.sub(r"<!--.*?-->", "", read_text(path), flags=re.DOTALL)
    except InputError:
        return None
    found = re.search(r"<project\b[^>]*?\bid\s*=\s*[\"']([^\"']*)", text)
    return None if "<simulation" not in text else "" if found is None else found[1]


def _candidates(statistics: Path) -> list[Path]:
    """The inputs beside the file that may be its own. Each test narrows them only if it leaves any."""
    beside = (each for each in sorted(statistics.parent.glob("*")) if plain_name(each).endswith(".xml"))
    projects = {path: project for path in beside if (project := _project_of(path)) is not None}
    ids = project_ids(statistics)
    is_mean = ".avg." in statistics.name

    def is_of_project(path: Path) -> bool:
        return projects[path] in ids or (is_mean and projects[path].startswith(f"{ids[0]}.g"))

    def has_usual_name(path: Path) -> bool:
        usual = rf"{re.escape(ids[1])}(\.g\d+(\.twistnum_\d+)?)?(\.in)?\.xml"
        return re.fullmatch(usual, plain_name(path), re.IGNORECASE) is not None

    found = list(filter(is_of_project, projects))
    if not found and len(projects) != 1:
        seen = f"the inputs beside it are of {', '.join(map(repr, sorted(set(projects.values()))))}"
        raise InputError(
            f"its cell and grid are in QMCPACK's input, the XML of project {ids[1]!r}, but "
            + (seen if projects else "no input lies beside it")
        )
    found = found or list(projects)
    tests = (
        lambda path: ".cont." not in path.name,  # QMCPACK writes these itself, to continue a run
        lambda path: twist_of(path) == twist_of(statistics),
        has_usual_name,
    )
    for test in tests:
        found = list(filter(test, found)) or found
    return found


def _sections(root: Element) -> list[Element]:
    """The <qmc> of each series, in the order in which they run."""
    found: list[Element] = []
    for child in root:
        repeats = min(int(child.get("max", 1)), _MAX_SERIES) if child.tag == "loop" else 1
        for section in list(child.iter("qmc")) * repeats:
            found += [section] * (section.get("append", "no") != "yes" or not found)
    return found


def _is_of_magnetisation(estimator: Element) -> bool:
    return estimator.get("type", "").lower() == "magnetizationdensity"


def _is_of_density(estimator: Element) -> bool:
    return "spindensity" in f"{estimator.attrib}".lower() and not _is_of_magnetisation(estimator)


def _estimator(root: Element, series: int | None, is_wanted: Callable[[Element], bool]) -> Element | None:
    """That of the series's own section, or else the one that all sections share."""

    def within(parents: list[Element]) -> list[Element]:
        return [each for parent in parents for each in parent.iter("estimator") if is_wanted(each)]

    sections = _sections(root)
    project = root.find("project")
    place = -1 if series is None else series - int(0 if project is None else project.get("series", 0))
    shared = [each for each in within([root]) if each not in within(sections)]
    if 0 <= place < len(sections):
        found = within([sections[place]]) or shared
    else:
        found = within(sections) or shared
        if len({"".join("".join(each.itertext()).split()) for each in within(sections)}) > 1:
            raise InputError(f"its sections have different grids, and none of them is of series {series}")
    return found[-1] if found else None


def _magnetisation_name(root: Element, series: int | None, density: Element) -> str | None:
    if (found := _estimator(root, series, _is_of_magnetisation)) is None:
        return None
    for name in ("grid", "dr", "corner", "center", "cell"):
        sizes = (_parameter(each, name, 9 if name == "cell" else 3) for each in (found, density))
        ours, theirs = (np.zeros(1) if each is None else each for each in sizes)
        if not np.allclose(ours, theirs):
            raise InputError(
                f"its MagnetizationDensity has another {name} than its density: give both the same"
            )
    return found.get("name", "MagnetizationDensity")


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


def _histogram(path: Path, series: int | None) -> Histogram:
    root = _parsed(path)
    root.extend([_parsed(path.parent / each.attrib["href"]) for each in root.findall(".//include[@href]")])
    box = next(root.iter("simulationcell"))
    lattice, scale = _parameter(box, "lattice", 9), _parameter(box, "scale", 1)
    if lattice is None:
        raise InputError("it gives no lattice")
    simulation = Lattice.of(lattice.reshape(3, 3) * (1 if scale is None else scale), "its lattice")
    check_particles(root)
    if (estimator := _estimator(root, series, _is_of_density)) is None:
        raise InputError(f'it has no estimator of type "spindensity" for series {series}')
    own, grid, steps, corner, centre = (
        _parameter(estimator, name, 9 if name == "cell" else 3)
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
    atoms, foreign = _atoms(root, simulation, cell), foreign_terms(root)
    charges, opened = ion_charges(root), open_axes(box)
    boundaries = OpenBoundaries(
        simulation.reciprocal[opened],
        simulation.volume,
        np.reshape([atom.position for atom in atoms], (-1, 3)) @ cell.vectors,
        np.array([charges.get(atom.element, np.nan) for atom in atoms]),
    )
    notes = [each.reason for each in foreign]
    notes += ["the run has open boundaries (bconds), and the inversion is periodic"] * bool(opened)
    return Histogram(
        name=estimator.get("name", "SpinDensity"),
        cell=cell,
        corner=corner,
        shape=tuple(map(int, grid)),
        atoms=atoms,
        primitive=primitive,
        volume=simulation.volume,
        has_spinors=has_spinors(root),
        magnetisation_name=_magnetisation_name(root, series, estimator),
        boundaries=boundaries,
        source=path,
        notes=(*notes, *setting_notes(root, estimator)),
        # A run without atoms is a model, whose external potential the user states.
        failed_premises=foreign if atoms else (),
    )


def _read(path: Path, series: int | None) -> Histogram:
    with naming(str(path)):
        try:
            return _histogram(path, series)
        except InputError:
            raise
        except (LookupError, ValueError, StopIteration) as error:
            raise InputError(f"it is damaged, or not an input of QMCPACK ({error!r})") from None


def read_input(statistics: Path) -> Histogram:
    first, *others = (_read(path, series_of(statistics)) for path in _candidates(statistics))
    for other in others:
        if not first.matches(other):
            raise InputError(
                f"{first.source.name} and {other.source.name} both claim to be its input, and differ in the "
                "cell, the atoms or the grid: move the wrong one away"
            )
    return first
