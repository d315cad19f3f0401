"""A user's density as a reference: on the basis, with its electron count and its symmetry checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import from_hartley, to_hartley
from sable_hpc.basis.plane_waves import EXACT_SYMMETRY, PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.basis.symmetrisers import AxialSymmetriser, Symmetriser
from sable_hpc.errors import InputError, finite_array
from sable_hpc.model.levels import Levels
from sable_hpc.model.one_centre import Spheres
from sable_hpc.model.potentials import FunctionOfPosition
from sable_hpc.model.premises import FailedPremise
from sable_hpc.model.samples import Samples
from sable_hpc.model.statement import Statement
from sable_hpc.references.atom_match import check_atoms
from sable_hpc.references.grid_premises import failed_premises
from sable_hpc.references.miscount import grid_faults, likely_cause
from sable_hpc.references.source import Reference, physical_energy
from sable_hpc.references.spin_pair import check_spin_densities
from sable_hpc.runtime.backend import Backend
from sable_hpc.solvers.results import GroundState
from sable_hpc.terms.paw import check_spheres

RESCALED_BELOW = 1e-3
# The relative asymmetry in X that the printing of values, or of atoms' positions, explains.
_PRINTED_SYMMETRY = 1e-5
_ROUGHLY = {2: 1.0, 4: 0.05}  # of a magnetisation's norm, by the count of components
_STATED = "levels", "scf_error", "boundary_energy", "ramp", "boundary"  # which pass on as they are
_NO_MAGNETISATION = 1e-9  # in L²
_WITHIN_BARS = 2.0  # standard errors, as a root mean square over the points


@dataclass(frozen=True, eq=False, repr=False)
class CalculatedDensity(Field):
    """Another code's density, with what an inversion must know of the calculation."""

    magnetisation: Field | None = None
    temperature: float = 0.0
    smearing: str = "fermi-dirac"
    unknown_occupations: str | None = None  # why the smearing cannot be taken from the calculation
    notes: tuple[str, ...] = ()
    failed_premises: tuple[FailedPremise, ...] = ()
    statement: Statement | None = None
    native: bool = True  # whether the basis of its space has the calculation's mesh and cut-off
    local: bool | None = None  # whether its Hamiltonian had nothing that a local potential cannot be
    functional: str = ""  # by the code's own name
    levels: Levels | None = None
    scf_error: float = 0.0  # in X
    total_energy: float | None = None
    boundary_energy: float = 0.0
    ramp: tuple[int, float, float] | None = None
    boundary: str = "periodic"
    spheres: Spheres | None = None
    baseline: "tuple[Field, str] | None" = None  # the same code's density of a functional, and its name
    magnetisation_vector: tuple[Field, ...] | None = None
    grid: tuple[int, ...] = ()  # the shape of the calculation's


def as_field(basis: PlaneWaveBasis, values: Any, name: str) -> tuple[Field, tuple[str, ...]]:
    """A field, samples or an array on the cell's even grid, as a field of `basis`; and its notes."""
    cell = basis.system.cell
    if isinstance(values, Field):
        finite_array(name, np.abs(values.coefficients))
        field, notes = basis.fields.adopt(values), getattr(values, "notes", ())
        variance, cut = (
            (values - values.mean).norm("L2") ** 2 / cell.volume,
            len(values.m) > len(basis.fields.m),
        )
    elif callable(values):
        return basis.fields.field(
            FunctionOfPosition(values, name).coefficients(basis.system, basis.fields.m)
        ), ()
    else:
        samples = _as_samples(basis, values, name)
        field, notes = basis.fields.field(samples.coefficients(basis.system, basis.fields.m)), samples.notes
        variance = float(samples.values.var())
        cut = bool(basis.system.atoms) or bool(
            (np.array(samples.values.shape) > basis.fields.exact_shape).any()
        )
    lost = variance - (field - field.mean).norm("L2") ** 2 / cell.volume
    if cut and lost > 1e-8 * variance > 0:
        notes += (f"the cut-off leaves out {np.sqrt(lost / variance):.1e} of the {name}'s variation (in L²)",)
    return field, notes


def _as_samples(basis: PlaneWaveBasis, values: Any, name: str) -> Samples:
    if isinstance(values, Samples):
        return values
    cell, array = basis.system.cell, finite_array(name, values)
    if array.ndim != cell.dimension or array.size == 0:
        raise InputError(f"{name} must be an array with {cell.dimension} axes, not of shape {array.shape}")
    return Samples(array, cell, np.zeros(cell.dimension))


def _spins(basis: PlaneWaveBasis, density: Any) -> list[Any]:
    """The total alone, or up and down."""
    if isinstance(density, Samples) and density.magnetisation is not None:
        return [
            replace(density, values=(density.values + sign * density.magnetisation) / 2) for sign in (1, -1)
        ]
    if isinstance(density, CalculatedDensity) and density.magnetisation is not None:
        return [(density + sign * density.magnetisation) / 2 for sign in (1, -1)]
    listed = isinstance(density, list | tuple) or (isinstance(density, np.ndarray) and density.ndim > 0)
    if listed and len(density) == 2:
        first = density[0]
        if (
            isinstance(first, Samples)
            or callable(first)
            or finite_array("density", first).ndim == basis.system.dimension
        ):
            return list(density)
    return [density]


def _without_vector(basis: PlaneWaveBasis, density: Any) -> tuple[Any, Any]:
    """The density, and the three components of any non-collinear magnetisation that came with it."""
    vector = getattr(density, "magnetisation_vector", None)
    if isinstance(density, Samples) and vector is not None:
        vector = [replace(density, values=each) for each in vector]
    is_listed = isinstance(density, list | tuple) or (isinstance(density, np.ndarray) and density.ndim == 4)
    if is_listed and len(density) == 4 and basis.system.dimension == 3 and np.ndim(density[0]) in (0, 3):
        density, *vector = density
    if vector is not None and not basis.spin.has_directions:
        raise InputError("the density has a non-collinear magnetisation, so the system needs non_collinear")
    return density, vector


def _magnetisation(basis: PlaneWaveBasis, vector: Any, scale: float) -> list[Field]:
    """Nothing, if it has died away: such a density keeps time reversal, and has one potential."""
    fields = [scale * as_field(basis, each, "magnetisation")[0] for each in vector]
    return fields if max(each.norm("L2") for each in fields) > _NO_MAGNETISATION else []


def _counted(
    field: Field, wanted: float, name: str, given: Any, basis: PlaneWaveBasis, normalise: bool | None
) -> tuple[Field, tuple[str, ...]]:
    count, system = field.integral, basis.system
    if normalise is False or abs(count - wanted) <= 1e-12 * system.electrons:
        return field, ()
    off = abs(count - wanted) >= RESCALED_BELOW * (wanted or 1)
    if (count <= 0 < wanted) or (off and not normalise):
        cause = "Check electrons, unpaired and the order of the columns"
        if name == "density":
            cause = likely_cause(count, wanted, system.cell, given if isinstance(given, Samples) else None)
        raise InputError(
            f"the {name} holds {count:.6g} electrons, but the system has {wanted:g}. {cause}. "
            "Set normalise = true (--normalise) to rescale it anyway"
        )
    note = f"the {name} held {count:.12g} electrons, and was rescaled to {wanted:g}"
    unremarkable = bool(system.atoms) and abs(count - wanted) < 1e-8 * wanted  # another code's round-off
    return (field / (count / wanted) if wanted else 0 * field), () if unremarkable else (note,)


def _caveats(basis: PlaneWaveBasis, density: Any, parts: list[Any]) -> list[str]:
    system, notes = basis.system, []
    arrays = [part.values if isinstance(part, Samples) else part for part in parts if not callable(part)]
    if arrays and (least := min(map(np.min, arrays))) < 0:
        notes.append(f"the density has negative values, down to {least:.2g}")
    if isinstance(density, Samples):
        notes += [f"the file may be at fault: {fault}" for fault in grid_faults(density, only_certain=True)]
        if density.atoms and not system.atoms:
            notes.append(
                f"the file's {len(density.atoms)} atom(s) were not used: give pseudopotentials to use them"
            )
        if not system.atoms and not system.potential:
            notes.append(
                "no atoms, nuclei or potential are given: v_s is unaffected as ε → 0, but v_xc includes v_ext"
            )
    return notes


def symmetrised(basis: PlaneWaveBasis, fields: list[Field]) -> list[Field]:
    if len(basis.group) == 1:
        return fields
    symmetrise = Symmetriser(basis.group, basis.fields, Backend())
    hartley = symmetrise(given := to_hartley(np.array([each.coefficients for each in fields])))
    if len(fields) == 4:
        hartley[1:] = AxialSymmetriser(basis.group, basis.fields, Backend())(given[1:])
    return list(map(basis.fields.field, from_hartley(hartley)))


def _is_noise(asymmetry: Field, density: Any, noise_level: float | None) -> bool:
    """Whether the density's stated errors explain its lack of the crystal's symmetry."""
    if isinstance(density, Samples) and density.errors is not None:
        shifted = asymmetry.coefficients * np.exp(1j * asymmetry.m @ density.cell.reciprocal @ density.origin)
        values = asymmetry.space.field(shifted).sample(density.values.shape)[1]
        return bool(np.mean(values**2) <= _WITHIN_BARS**2 * np.mean(density.errors**2))
    return noise_level is not None and asymmetry.norm("X") <= noise_level


def _without_spin_flips(basis: PlaneWaveBasis, fields: list[Field]) -> PlaneWaveBasis:
    """With the operations that roughly keep the magnetisation. A flip changes it by twice itself, and a
    rotation by less.
    """
    if (
        len(fields) == 1
        or len(basis.group) == 1
        or not (size := math.hypot(*(each.norm("X") for each in fields[1:])))
    ):
        return basis
    return basis.with_group(
        basis.group.keeping(basis.group.asymmetry(fields[1:], size) < _ROUGHLY[len(fields)])
    )


def _symmetric(
    basis: PlaneWaveBasis, fields: list[Field], density: Any, noise_level: float | None
) -> tuple[PlaneWaveBasis, list[Field], list[str]]:
    """The basis with the operations that the fields have, and the fields with them exactly."""
    first = density[0] if isinstance(density, list | tuple) else density
    exact = isinstance(first, Field) and not isinstance(first, CalculatedDensity)
    tolerance = EXACT_SYMMETRY if exact else _PRINTED_SYMMETRY
    whole = _without_spin_flips(basis, fields)
    if len(fields) == 4:  # its magnetic space group, which nothing else has told
        basis = whole
    symmetric = symmetrised(whole, fields)
    if getattr(density, "needs_symmetrising", False):
        note = f"the twists stand for stars, so their mean was symmetrised by {len(whole.group)} operations"
        return whole, symmetric, [note]
    noisy = all(
        _is_noise(own - even, density, noise_level) for own, even in zip(fields, symmetric, strict=True)
    )
    suited, changes = (whole if noisy else basis).with_symmetry_of(fields, np.inf if noisy else tolerance)
    notes = []
    if suited is not basis and not noisy:
        notes.append(
            f"the density has only {len(suited.group)} of the crystal's {len(basis.group)} operations (the "
            f"others change it by up to {changes.max():.1e} of its norm), so only those are used. If that is "
            "noise, give error_column or noise_level"
        )
    if (removed := changes[noisy | (changes <= tolerance)].max()) > EXACT_SYMMETRY:
        within = ", within its stated errors" * noisy
        notes.append(
            f"the density was symmetrised, which changed it by up to {removed:.1e} of its norm{within}; "
            "symmetry = false (--no-symmetry) keeps it as it is"
        )
    return suited, symmetrised(suited, fields), notes


def as_reference(
    basis: PlaneWaveBasis,
    density: Any,
    normalise: bool | None = None,
    noise_level: float | None = None,
    same_basis: bool = False,
) -> Reference:
    """From a ground state, a field, samples, an array or a function; or a pair of these, for up and down."""
    local = getattr(density, "local", None)
    functional = getattr(density, "functional", None) or ""
    spheres = density.basis.spheres if isinstance(density, GroundState) else getattr(density, "spheres", None)
    total_energy = getattr(density, "total_energy", None)
    if basis.system.has_paw:
        check_spheres(spheres := spheres or basis.spheres)
    density, vector = _without_vector(basis, density)
    if isinstance(density, GroundState):
        local = density.has_local_potential
        total_energy = physical_energy(density)
        if density.basis.fields is basis.fields:
            return Reference.of(density)
        density = density.density if density.magnetisation is None else density.spin_densities
    if isinstance(density, Samples) and density.magnetisation is not None and basis.k.spins == 1:
        unused = "the magnetisation was not used: give the system the key unpaired to get two potentials"
        density = replace(density, magnetisation=None, notes=(*density.notes, unused))
    system, parts = basis.system, _spins(basis, density)
    if len(parts) > basis.k.spins:
        raise InputError("the density has two spins, so the system needs the key unpaired")
    names = ["density"] if len(parts) == 1 else ["density of spin up", "density of spin down"]
    counts = [system.electrons] if len(parts) == 1 else system.bands_filled
    fields: list[Field] = []
    notes = list(getattr(density, "notes", ()))
    on_basis = [as_field(basis, part, name) for part, name in zip(parts, names, strict=True)]
    check_spin_densities([given for given, _ in on_basis])
    for part, name, count, (given, read) in zip(parts, names, counts, on_basis, strict=True):
        field, rescaled = _counted(given, count, name, part, basis, normalise)
        fields, notes = [*fields, field], [*notes, *read, *rescaled]
    fields = list(SpinField.from_densities(fields))
    if vector is not None:
        fields += _magnetisation(basis, vector, fields[0].integral / given.integral)
    if isinstance(density, Samples):
        check_atoms(system, fields[0])
    suited, fields, symmetry_notes = _symmetric(basis, fields, density, noise_level)
    bars = None
    if isinstance(density, Samples) and density.errors is not None:
        bars = replace(density, values=density.errors)
    own = density if isinstance(density, CalculatedDensity) else parts[0]
    native = getattr(own, "space", None) is basis.fields and getattr(density, "native", True)
    statement = getattr(density, "statement", None)
    if bars is not None:
        local = False
    elif local and (noise_level or not (native or same_basis)):
        local = None
    return Reference(
        basis=(suited if len(fields) > 1 else suited.with_one_potential()).with_spheres(spheres),
        components=SpinField.of(*fields),
        notes=tuple(dict.fromkeys([*notes, *_caveats(basis, density, parts), *symmetry_notes])),
        failed_premises=failed_premises(basis, density),
        statement=statement,
        stated_density=fields[0],
        dispersion=0.0 if statement is None else statement.dispersion,
        native=native,
        same_basis=same_basis,
        functional=functional,
        local=local,
        noise_level=noise_level,
        error_bars=bars,
        grid=getattr(own, "grid", ()) if callable(own) else np.shape(getattr(own, "values", own)),
        total_energy=total_energy,
        **{name: getattr(density, name) for name in _STATED if isinstance(density, CalculatedDensity)},
    )
