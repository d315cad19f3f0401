"""A case, turned into a system, a basis and the source of its density."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.analysis.bands import path_corners
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.embedding.partition import Partition
from sable_hpc.embedding.whole import check_source
from sable_hpc.errors import InputError, naming
from sable_hpc.inversion.invert import check_options, is_split_unasked
from sable_hpc.io.case import schema
from sable_hpc.io.case.case import Case
from sable_hpc.io.case.rpa import rpa_source
from sable_hpc.io.codes import calculation
from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.io.codes.pseudopotentials import System, has_spin_orbit_part, load, locate
from sable_hpc.io.fields.read import read_field
from sable_hpc.io.store.results import stored_ground_state
from sable_hpc.model import potentials
from sable_hpc.model.samples import Samples
from sable_hpc.references.baseline import Baseline
from sable_hpc.references.correlated import Correlated
from sable_hpc.references.given import as_field
from sable_hpc.references.mean_field import HartreeFock, KohnSham, OptimisedPotential
from sable_hpc.references.occupations import occupation_options
from sable_hpc.references.prepare import prepared
from sable_hpc.references.source import Computed, Reference
from sable_hpc.runtime.backend import Automatic, Backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.correlated.size import check_size
from sable_hpc.terms.exchange import check_exchange
from sable_hpc.terms.exchange_kernel import check_mesh


@dataclass(frozen=True)
class Setup:
    """Everything that a case needs before any solver runs."""

    basis: PlaneWaveBasis
    source: Reference | Computed
    hartree_fock: HartreeFock | None  # if it is the source, or splits v_xc
    occupations: dict[str, Any]  # the inversions' temperature, smearing and aufbau
    perturbations: list[Field]
    baseline: Baseline | None
    files: tuple[Path, ...]  # that were read, beside those that the case names
    digests: dict[Path, str]  # of what was read from a calculation's files
    notes: tuple[str, ...]  # of the system, for every result
    partition: Partition | None = None  # of an embedding


def _read(case: Case, source: schema.Source, quantity: str, lattice: Any) -> Samples:
    options = {key: getattr(source, key, None) for key in (*schema.FILE_KEYS[1:], "error_column")}
    paths, electrons = list(map(case.located, source.paths)), case.settings.system.electrons
    options["vmc"] = (vmc := getattr(source, "vmc", None)) and case.located(vmc)
    return read_field(paths, quantity=quantity, lattice=lattice, electrons=electrons, **options)


def _fourier(source: schema.Source) -> potentials.Fourier:
    return potentials.Fourier([term.model_dump() for term in source.terms or []])


def _potential(case: Case, term: schema.PotentialTerm, lattice: Any) -> potentials.Potential:
    if term.kind in ("file", "fourier"):
        return _read(case, term, "potential", lattice) if term.kind == "file" else _fourier(term)
    values = term.model_dump(exclude_unset=True, exclude={"kind"})
    if len(values.get("width", ())) == 1:
        values["width"] = values["width"][0]
    kinds = {
        "gaussian": potentials.Gaussian,
        "square-well": potentials.SquareWell,
        "nucleus": potentials.Nucleus,
    }
    return kinds[term.kind](**values)


def _series(source: schema.Source, basis: PlaneWaveBasis) -> Field:
    series = _fourier(source)
    coefficients = series.coefficients(basis.system, basis.fields.m)
    if lost := series.outside(basis.fields.m):
        raise InputError(f"the terms m = {lost} lie past twice the cut-off: raise g_cut")
    return basis.fields.field(coefficients)


def _system_keys(case: Case, lattice: Any) -> dict[str, Any]:
    """Those that the case gives, with the terms of its potential built in the cell `lattice`."""
    table, terms = case.settings.system, []
    for index, term in enumerate(table.potential):
        with naming(f"system.potential[{index}]"):
            terms.append(_potential(case, term, table.lattice or lattice))
    return table.model_dump(exclude_unset=True) | {"potential": terms}


def _basis_keys(case: Case, backend: Backend, comm: Communicator) -> dict[str, Any]:
    keys: dict[str, Any] = case.settings.basis.model_dump(exclude_unset=True)
    if isinstance(backend, Automatic) and case.settings.reference.kind in ("hartree-fock", "oep", "rpa"):
        backend = backend.with_exchange()
    keys |= {"backend": backend, "comm": comm}
    return keys | ({"n_bvk": keys["n_bvk"][0]} if len(keys.get("n_bvk", ())) == 1 else {})


def _own_basis(
    case: Case, samples: Samples | None, basis_keys: dict[str, Any]
) -> tuple[PlaneWaveBasis, list[Any]]:
    """The basis of a case that reads no calculation, and where its pseudopotentials were found."""
    table, inversion = case.settings.system, case.settings.inversion
    if table.lattice is None and samples is None:
        raise InputError("system.lattice is missing, and there is no reference file to take it from")
    keys: dict[str, Any] = {"lattice": None if samples is None else samples.lattice}
    keys |= _system_keys(case, keys["lattice"])
    places: dict[str, Any] = {}
    with naming("system"):
        if table.pseudopotentials:
            keys.setdefault("atoms", () if samples is None else samples.atoms)
            elements = [atom["element"] if isinstance(atom, dict) else atom.element for atom in keys["atoms"]]
            if not elements:
                raise InputError(
                    "there are pseudopotentials, but neither the case nor a file lists atoms (--atom)"
                )
            keys["pseudopotentials"] = places = {
                each: locate(table.pseudopotentials, each, case.folder) for each in dict.fromkeys(elements)
            }
        if samples is not None and samples.has_spinors and places:
            keys.setdefault(
                "spin_orbit", any(has_spin_orbit_part(load(place, each)) for each, place in places.items())
            )
            keys.setdefault("non_collinear", samples.magnetisation_vector is not None)
        system = System(**keys)
        if samples is not None and samples.magnetisation is not None and system.unpaired is None:
            smeared = bool(inversion and inversion.temperature)
            system = System(**keys, unpaired=samples.moment(system.electrons, smeared))
    if (
        samples is not None
        and system.atoms
        and not ("n_bvk" in basis_keys and {"e_cut", "g_cut"} & set(basis_keys))
    ):
        raise InputError(
            "a grid does not hold the mesh and the cut-off that made its density: give n_bvk (--n-bvk), "
            "shift (--shift) if it was shifted, and e_cut in hartree (--e-cut); for a metal, its smearing too"
        )
    with naming("basis"):
        return PlaneWaveBasis(system, **basis_keys), list(places.values())


def _basis_and_density(
    case: Case, backend: Backend, comm: Communicator
) -> tuple[PlaneWaveBasis, Any, list[Any]]:
    """The density is None if it is still to be computed. The list has the other things that were read."""
    source, basis_keys = case.settings.reference, _basis_keys(case, backend, comm)
    if len(source.paths) == 1 and calculation.is_calculation(case.located(source.paths[0])):
        if unused := sorted(source.model_fields_set & {*schema.FILE_KEYS[1:], "error_column", "vmc"}):
            raise InputError(f"reference.{unused[0]} has no meaning for a calculation, which is read whole")
        output = calculation.read_output(case.located(source.paths[0]))
        found = calculation.assemble(output, _system_keys(case, output.cell.vectors), basis_keys, case.folder)
        places = calculation.locate_pseudopotentials(
            output, case.settings.system.pseudopotentials, case.folder
        )
        return found.basis, found.density, [output, *places.values()]
    if case.settings.embedding is not None and source.kind == "file":
        if case.settings.model_fields_set & {"system", "basis"}:
            raise InputError("a ground state of ours brings its own pseudopotentials, basis and symmetry")
        state = stored_ground_state(case.located(source.paths[0]), backend, comm)
        return state.basis, state, []
    with naming("reference"):
        samples = (
            _read(case, source, "density", case.settings.system.lattice) if source.kind == "file" else None
        )
    if samples is not None and source.paw_spheres is not None:
        samples = replace(samples, is_paw=source.paw_spheres is not False)
    basis, read = _own_basis(case, samples, basis_keys)
    if source.kind != "fourier":
        return basis, samples, read
    with naming("reference"):
        return basis, _series(source, basis) + basis.system.electrons / basis.system.cell.volume, read


def _given(table: schema.Table | None, *keys: str) -> dict[str, Any]:
    return {key: getattr(table, key) for key in keys if table is not None and key in table.model_fields_set}


def _computed(settings: schema.Settings, hartree_fock: HartreeFock) -> Computed:
    table = settings.reference
    if table.kind == "dft":
        # A metal's potential comes back only with the smearing that made its density, so they share one.
        options = _given(settings.hartree_fock, *schema.DFT_KEYS) | _given(
            settings.inversion, "temperature", "smearing", "aufbau"
        )
        return KohnSham(table.functional or "lda", **options | _given(table, "free_moment", *schema.DFT_KEYS))
    if table.kind == "oep":
        return OptimisedPotential(**_given(table, "tolerance", "max_iterations"))
    if table.kind in ("fci", "ccsd"):
        return Correlated(table.kind, **_given(table, "tolerance", "max_iterations"))
    return hartree_fock


def _check_options(settings: schema.Settings, basis: PlaneWaveBasis, occupations: dict[str, Any]) -> None:
    inversion, cell = settings.inversion, basis.system.cell
    if settings.analysis.path is not None:
        with naming("analysis"):
            path_corners(cell, settings.analysis.path)
    if inversion is None:
        return
    with naming("inversion"):
        run = {
            "epsilon": max(inversion.epsilon, default="auto"),
            "coupling": max(inversion.coupling or [0.0]),
        }
        for method in inversion.method:
            check_options(basis, inversion.of_run(run | {"method": method}, occupations))
        if inversion.coupling is not None:
            check_exchange(basis)
            check_mesh(basis)
            if any(inversion.coupling):
                check_size(basis, "fci")
        if inversion.zero_at is not None:
            cell.point("zero_at", inversion.zero_at)
            if inversion.homo is not None:
                raise InputError("give homo or zero_at, not both")


def _perturbations(case: Case, basis: PlaneWaveBasis) -> list[Field]:
    found = []
    for index, change in enumerate(case.settings.inversion.perturbation if case.settings.inversion else []):
        with naming(f"inversion.perturbation[{index}]"):
            if change.kind == "fourier":
                found.append(_series(change, basis))
            else:
                found.append(as_field(basis, _read(case, change, "density", basis.system.lattice), "δρ")[0])
    return found


def _baseline(case: Case, basis: PlaneWaveBasis) -> tuple[Any, str | None, list[CodeOutput]]:
    """Its density and its functional, if there is one; and the calculation that was read for it."""
    if (table := case.settings.reference.baseline) is None:
        return None, None, []
    with naming("reference.baseline"):
        if not calculation.is_calculation(path := case.located(table.paths[0])):
            return _read(case, table, "density", basis.system.lattice), table.functional, []
        output = calculation.read_output(path)
        return calculation.bare_density(output, basis.system.gamma), table.functional, [output]


def _files_of(read: list[Any]) -> tuple[tuple[Path, ...], dict[Path, str]]:
    files: list[Path] = []
    digests: dict[Path, str] = {}
    for each in read:
        if isinstance(each, CodeOutput):
            files += each.files
            digests |= dict.fromkeys(each.files, hashlib.sha256(each.content()).hexdigest())
        elif isinstance(each, Path):
            files.append(each)
    return tuple(files), digests


def set_up(case: Case, backend: Backend, comm: Communicator) -> Setup:
    """Build and check all that the case describes. This communicates nothing."""
    settings, table, inversion = case.settings, case.settings.reference, case.settings.inversion
    basis, density, read = _basis_and_density(case, backend, comm)
    of_rpa = None
    if table.kind == "rpa":  # a calculation's density is only its start
        with naming("reference"):
            (basis, of_rpa), density = rpa_source(table, basis, density), None
    notes = [*case.notes] + [
        note for term in basis.system.potential if isinstance(term, Samples) for note in term.notes
    ]
    if len(basis.group) > 1 and inversion is not None and (any(inversion.noise) or inversion.perturbation):
        basis = basis.with_group(SpaceGroup.trivial(basis.system.non_collinear))
        notes.append("the crystal's symmetry is not used, since the perturbations lack it")
    with naming("basis"):
        basis.check_memory()
    if not np.isfinite(basis.v_ext.coefficients).all():
        raise InputError("system.potential is not finite")
    partition, embedding = None, settings.embedding
    if embedding is not None:
        partition = Partition.of(basis.system, embedding.fragments, embedding, first=1)
    elif density is not None and inversion is None:
        raise InputError("there is a [reference] but no [inversion], so there is nothing to do")

    hartree_fock = HartreeFock(**settings.hartree_fock.model_dump(exclude_none=True))
    given = _given(inversion, "temperature", "smearing", "aufbau")
    source: Reference | Computed
    baseline, (theirs, functional, more) = None, _baseline(case, basis)
    with naming("reference"):
        occupations = occupation_options(density, **given)
        if density is None:
            source = of_rpa or _computed(settings, hartree_fock)
            if isinstance(source, KohnSham):
                own = {key: source.options[key] for key in occupations if key in source.options}
                occupations |= {"aufbau": "local"} | own | given
        else:
            # A series keeps the mean that its terms give it: a case may ask for a density that no state has.
            is_kept = table.kind == "fourier" and not table.normalise
            known = table.model_copy(update={"normalise": False}) if is_kept else table
            source, baseline = prepared(basis, density, known, occupations, theirs, functional)
            basis = basis.with_group(source.basis.group)
    splits = isinstance(source, Computed) and inversion is not None and is_split_unasked(source.kind, basis)
    needs_hartree_fock = source is hartree_fock or settings.analysis.split_xc or splits
    for each in dict.fromkeys(
        ([source] if isinstance(source, Computed) else []) + [hartree_fock] * needs_hartree_fock
    ):
        with naming("hartree_fock" if each is hartree_fock else "reference"):
            each.check(basis)
    _check_options(settings, basis, occupations)
    if embedding is not None and partition is not None:
        check_source(source, basis, baseline is not None)
        if embedding.moments is not None and basis.system.unpaired is None and not table.free_moment:
            raise InputError("moments need a calculation with spin")
        if isinstance(source, Reference):
            partition.with_moments(source.basis, source.components, embedding.moments)
    files, digests = _files_of([*read, *more])
    return Setup(
        basis=basis,
        source=source,
        hartree_fock=hartree_fock if needs_hartree_fock else None,
        occupations=occupations,
        perturbations=_perturbations(case, basis),
        baseline=baseline,
        files=files,
        digests=digests,
        notes=tuple(notes),
        partition=partition,
    )
