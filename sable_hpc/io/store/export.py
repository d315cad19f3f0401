"""Results for other programs: fields on a grid as CSV, cube or XSF, or their coefficients as .npz."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sable_hpc.analysis.comparison import Comparison
from sable_hpc.analysis.cuts import Cut, Line
from sable_hpc.analysis.fitting import fitting_data
from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.sizes import MAX_GRID_POINTS
from sable_hpc.errors import InputError, choice, integer, naming
from sable_hpc.inversion.prior import guide_fields
from sable_hpc.io.outputs import ARRAYS, COUNT, TABLE, VOLUME, Kind, Writer, kind_of
from sable_hpc.io.store.volume_text import cube_text, xsf_text
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.memory import host_bytes, process_bytes
from sable_hpc.solvers.results import GroundState, Result

Points: TypeAlias = int | Sequence[int] | None  # of a grid: for all directions, or for each

FOLDER_SUFFIX = ".save"
_ATTRIBUTES = {"rho_ref": "reference", "rho": "density"}
_SUFFIXES = {1: [""], 2: ["_up", "_down"], 3: ["_x", "_y", "_z"]}
_WITH_ERRORS = "fundamental_gap", "gap", "occupied_width", "work_function"
_NUMBERS = *_WITH_ERRORS, *(f"{name}_error" for name in _WITH_ERRORS), "vacuum_level"
_BYTES_PER_POINT = 8 * 24  # at least so many columns are held at once


def _word(comparison: Comparison) -> str:
    return re.sub(r"\W", "_", comparison.functional)


def _resolved_name(comparison: Comparison) -> str:
    return "v_xc_minus_" + "resolved_" * (not comparison.of_result) + _word(comparison)


def _rest(result: Result) -> str:
    return result.rest_name if isinstance(result, Inversion) else "v_xc"


def _bands(result: Result, comparisons: Sequence[Comparison]) -> dict[str, tuple[ErrorBand, ...]]:
    found = {f"{_rest(result)}_band": result.error_bands}
    if isinstance(result, Inversion) and result.b_xc and result.b_xc_band and result.torque_band:
        found |= {"b_xc_band": (result.b_xc_band,), "torque_band": (result.torque_band,)}
    found |= {_resolved_name(each) + "_band": each.difference_bands for each in comparisons}
    return {name: bands for name, bands in found.items() if bands}


def _fields(result: Result, comparisons: Sequence[Comparison]) -> dict[str, tuple[Field, ...]]:
    """By name, one field, those of up and down, or a vector's three."""
    shared = {"v_ext": (result.v_ext,), "v_h": (result.v_h,)}
    if not isinstance(result, Inversion):
        own: dict[str, tuple[Field, ...]] = {
            "rho": (result.density,) if result.magnetisation is None else result.spin_densities,
            **shared,
        }
        if result.magnetisation_vector is not None:
            own["magnetisation"] = result.magnetisation_vector
        if isinstance(result, GroundState) and result.v_x is not None:
            exchange = result.exchange_potentials
            own |= {"v_xc": exchange, "v_s": tuple(each + result.v_ext + result.v_h for each in exchange)}
            own["v_x"] = exchange
        return own
    names = "rho_ref", "rho", "v_ext", "v_h", result.rest_name, "v_s", "u", "v_x", "v_c"
    found = {name: shared.get(name) or result.by_spin(_ATTRIBUTES.get(name, name)) for name in names}
    vectors = {
        "magnetisation_ref": result.reference_components.vector,
        "b_xc": result.b_xc,
        "torque": result.torque,
    }
    found |= {name: each or () for name, each in vectors.items()}
    if result.guide is not None:
        found["v_guide"] = guide_fields(result)
    found |= {_resolved_name(each): each.resolved_difference for each in comparisons if not each.of_result}
    found |= {"v_xc_minus_" + _word(each): each.difference for each in comparisons}
    return {name: fields for name, fields in found.items() if fields}


def _coefficients(
    result: Result, fields: dict[str, tuple[Field, ...]], comparisons: Sequence[Comparison]
) -> dict[str, Any]:
    basis, system = result.basis, result.basis.system
    arrays: dict[str, Any] = {
        name: np.array([each.coefficients for each in by_spin]) for name, by_spin in fields.items()
    }
    arrays |= {name: arrays[name][0] for name in ("v_ext", "v_h")}
    by_spin = basis.k.spins, len(basis.k_fractional), -1
    arrays |= {
        "lattice": system.lattice,
        "m": basis.fields.m,
        "k": basis.k_fractional,
        "weights": basis.k_weights,
    }
    arrays |= {"levels": result.bands.reshape(by_spin), "occupations": result.occupations.reshape(by_spin)}
    arrays |= {"converged": result.converged, "notes": np.array(result.notes, dtype=str)}
    if system.atoms:
        arrays |= {
            "elements": np.array([atom.element for atom in system.atoms]),
            "positions": system.positions,
        }
    if isinstance(result, Inversion):
        arrays["density_floor"] = result.density_floor
        arrays["determined"] = np.array(
            [each.sample()[1] >= result.density_floor for each in result.by_spin("reference")]
        ) & ~result.is_in_spheres(np.asarray)
        if result.sphere_radii is not None:
            arrays["sphere_radii"] = result.sphere_radii
        arrays["guide"] = result.guide or "none"
        arrays |= {name: value for name in _NUMBERS if (value := getattr(result, name)) is not None}
        arrays["withheld"] = np.array([f"{name}: {why}" for name, why in result.withheld.items()], dtype=str)
        if (edges := result.band_edges) is not None:
            arrays["band_edges"] = np.array([edges.valence, edges.conduction])
        if "gap" in result.withheld:
            del arrays["levels"]
        if result.resampling is not None:
            arrays[f"{result.rest_name}_deviations"] = result.resampling.deviations
    for name, bands in _bands(result, comparisons).items():
        arrays[name] = np.array([band.sample()[1] for band in bands])
    for each in comparisons:
        numbers = {"rms": each.rms} | {name: each.functional_gaps[name] for name in _WITH_ERRORS[:2]}
        arrays |= {f"{name}_{_word(each)}": value for name, value in numbers.items() if value is not None}
    return arrays


def _columns(
    result: Result,
    fields: dict[str, tuple[Field, ...]],
    comparisons: Sequence[Comparison],
    values_of: Callable[[Field], np.ndarray],
    widths_of: Callable[[ErrorBand], np.ndarray],
) -> dict[str, np.ndarray]:
    def named(
        groups: Mapping[str, tuple[Any, ...]], sample: Callable[[Any], np.ndarray]
    ) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for name, by_spin in groups.items():
            suffixes = _SUFFIXES[len(by_spin)]
            found |= {name + suffix: sample(each) for suffix, each in zip(suffixes, by_spin, strict=True)}
        return found

    found = named(fields, values_of)
    if isinstance(result, Inversion):
        if result.resampling is not None:
            found[f"{result.rest_name}_error"] = result.error_band(values_of)
        for name in [name for name in found if name.startswith("rho_ref")]:
            is_determined = (found[name] >= result.density_floor) & ~result.is_in_spheres(values_of)
            found[name.replace("rho_ref", "determined")] = 1.0 * is_determined
    return found | named(_bands(result, comparisons), widths_of)


def _write_table(writer: Writer, path: Path, columns: dict[str, np.ndarray]) -> None:
    table = np.column_stack([values.ravel() for values in columns.values()])
    with writer.replacing(path, TABLE) as scratch:
        np.savetxt(scratch, table, fmt="%.16e", delimiter=",", header=",".join(columns), comments="")


def _cut_columns(
    result: Result, field: str | None, comparisons: Sequence[Comparison], cut: Cut
) -> dict[str, np.ndarray]:
    columns = _columns(result, _fields(result, comparisons), comparisons, cut.values, cut.widths)
    if field is not None:
        columns = {field: columns[choice("--field", field, columns)]}
    places = {"distance": cut.distance}
    if isinstance(cut, Line):
        places |= dict(zip("xyz", cut.positions.T, strict=False))
    return places | columns


def export_kind(path: Path, for_fitting: bool, cut: Cut | None) -> Kind:
    if cut is not None and for_fitting:
        raise InputError("a line or an average is exported to a .csv file, and not for fitting")
    if cut is not None:
        with naming("a line or an average"):
            return kind_of(path, TABLE)
    if for_fitting:
        return kind_of(path, ARRAYS)
    return kind_of(path, TABLE, ARRAYS, VOLUME, Kind("a pw.x folder", (FOLDER_SUFFIX,)))


def is_folder(path: Path, of_folder: Mapping[str, Any], of_fields: Mapping[str, Any]) -> bool:
    """Whether `path` asks for a pw.x folder. The options of the other kind of export must not be given."""
    found = path.suffix.lower() == FOLDER_SUFFIX
    for name, value in (of_fields if found else of_folder).items():
        if value is not None and value is not False and np.size(value):
            raise InputError(
                f"{name} is {'not' if found else 'only'} for an export to a {FOLDER_SUFFIX} folder"
            )
    return found


def export(
    result: Result,
    writer: Writer,
    path: Path,
    points: Points,
    field: str | None,
    comparisons: Sequence[Comparison] = (),
    for_fitting: bool = False,
    cut: Cut | None = None,
) -> None:
    """A CSV holds every field unless one is named; a cube or XSF file holds one, by default v_xc.

    It is collective, and one rank writes.
    """
    comm = result.basis.comm
    comm.on_root(lambda: writer.check(path, export_kind(path, for_fitting, cut)))
    is_volume_of_v_xc = field is None and path.suffix.lower() in VOLUME.suffixes
    if isinstance(result, Inversion) and (is_volume_of_v_xc or (field or "").startswith("v_xc")):
        result.require_v_xc("choose another --field, such as v_s or v_rest")
    if cut is not None:
        comm.on_root(lambda: _write_table(writer, path, _cut_columns(result, field, comparisons, cut)))
        return
    comm.on_root(lambda: check_points(result, points))
    arrays = None
    if for_fitting:
        if not isinstance(result, Inversion):
            raise InputError("the export for fitting is of an inversion")
        arrays = fitting_data(result, points)
    if points is None and isinstance(result, Inversion):
        points = result.source_grid or None
    comm.on_root(lambda: _write(result, writer, path, points, field, comparisons, arrays))


def check_points(result: Result, points: Points) -> None:
    if points is None:
        return
    dimension = result.basis.system.dimension
    counts = [points] * dimension if np.ndim(points) == 0 else np.ravel(points).tolist()
    if len(counts) != dimension:
        raise InputError(f"--points takes one number, or one for each of {dimension} direction(s)")
    given = "--points " + " ".join(map(str, np.ravel(points)))
    if (count := math.prod(integer("points", each, least=1) for each in counts)) > MAX_GRID_POINTS:
        raise InputError(f"{given} gives a grid past the limit of {MAX_GRID_POINTS:,} points")
    if (needed := count * _BYTES_PER_POINT) > (available := min(host_bytes(), process_bytes())):
        raise InputError(
            f"{given} needs over {needed / 1e9:.3g} GB of memory, but there is {available / 1e9:.3g} GB"
        )


def _write(
    result: Result,
    writer: Writer,
    path: Path,
    points: Points,
    field: str | None,
    comparisons: Sequence[Comparison],
    arrays: dict[str, Any] | None,
) -> None:
    system = result.basis.system
    suffix = path.suffix.lower()
    fields = _fields(result, comparisons)
    if suffix == ".npz":
        arrays = arrays or _coefficients(result, fields, comparisons)
        arrays[COUNT] = len(arrays) + 1
        with writer.replacing(path, ARRAYS) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        return

    def sampled(each: Field | ErrorBand) -> np.ndarray:
        return each.sample(points)[1]

    grids = _columns(result, fields, comparisons, sampled, sampled)
    if field is not None:
        grids = {field: grids[choice("--field", field, grids)]}
    elif not system.atoms:  # scripts rely on a model's columns
        grids = {name: values for name, values in grids.items() if not name.startswith("determined")}
    if suffix in VOLUME.suffixes:
        if system.dimension == 1:
            raise InputError("cube and XSF files are for 2 or 3 dimensions: export to .csv")
        usual = list(fields)[-1] if comparisons else "v_xc" if "v_xc" in fields else "rho"
        if field is None and usual not in grids:
            raise InputError(
                f"the file can hold one field: choose --field {usual}_up or {usual}_down, or another"
            )
        name = field or usual
        title = f"sable_hpc {name}, in atomic units" + " (NOT CONVERGED)" * (not result.converged)
        if isinstance(result, Inversion) and name[0] in "vu":
            whose = "undetermined" if result.guide is None else "the guide's"
            title += f"; {whose} where the density is under {result.density_floor:.1e}"
            title += "; undetermined in the atoms' spheres" * (result.sphere_radii is not None)
        text = (xsf_text if suffix == ".xsf" else cube_text)(grids[name], system, title)
        writer.write_text(path, VOLUME, text)
        return
    positions = result.density.sample(points)[0].reshape(-1, system.dimension)
    _write_table(writer, path, dict(zip("xyz", positions.T, strict=False)) | grids)
