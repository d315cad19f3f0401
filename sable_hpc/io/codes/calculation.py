"""Another code's finished calculation, as a basis and a density that `invert` takes."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.field import FieldSpace
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, naming, number
from sable_hpc.io.codes import espresso
from sable_hpc.io.codes.abinit import is_abinit, read_abinit
from sable_hpc.io.codes.espresso_boundaries import overlap
from sable_hpc.io.codes.espresso_paw import read_spheres
from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.io.codes.pseudopotentials import ANALYTIC, System, has_spin_orbit_part, load, locate
from sable_hpc.io.codes.pyscf_objects import is_pyscf, read_pyscf
from sable_hpc.io.codes.stated_energies import checked_statement
from sable_hpc.io.settings_notes import lacking
from sable_hpc.io.text import read_bytes
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.potentials import Tabulated, lookup
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import valences
from sable_hpc.references.given import CalculatedDensity

_COUNT_ERROR = 1e-4  # electrons; a code's own density is far nearer its count than this


@dataclass(frozen=True)
class Calculation:
    """Another code's finished calculation.

    Attributes:
        basis: With its system, mesh and cut-offs.
        density: A `Field`, per bohr³, which also carries its `magnetisation`, `temperature` and `smearing`.
    """

    basis: PlaneWaveBasis
    density: CalculatedDensity

    @property
    def system(self) -> Any:
        """The `System` of the basis."""
        return self.basis.system


def is_calculation(path: Path) -> bool:
    return espresso.save_folder(path) is not None or is_abinit(path)


def read_output(path: Path) -> CodeOutput:
    if (folder := espresso.save_folder(path)) is not None:
        return espresso.read_espresso(folder)
    if not is_abinit(path):
        raise InputError(
            f"{path} is neither a .save folder nor a density of ABINIT: for a grid, use read_field"
        )
    return read_abinit(path)


def _digest(path: Path) -> str:
    return hashlib.md5(read_bytes(path), usedforsecurity=False).hexdigest()


def _by_checksum(output: CodeOutput, element: str) -> Path | None:
    """The very file that the calculation used, whatever its name, if it lies beside the density."""
    if element not in output.checksums:
        return None
    small = (
        each
        for each in sorted(output.pseudopotentials.iterdir())
        if each.is_file() and each.stat().st_size < 2**21
    )
    readable = (each for each in small if os.access(each, os.R_OK))
    return next((each for each in readable if _digest(each) == output.checksums[element]), None)


def locate_pseudopotentials(output: CodeOutput, given: Any, folder: Path = Path()) -> dict[str, Any]:
    """Those that are `given`, relative to `folder`; or else the calculation's own."""
    found = {}
    for element in dict.fromkeys(atom.element for atom in output.atoms):
        own = output.pseudopotentials.get(element) if isinstance(output.pseudopotentials, Mapping) else None
        if given is None:
            try:
                found[element] = place = _by_checksum(output, element) or locate(
                    output.pseudopotentials, element, suffixes=output.suffixes
                )
                read_bytes(place, 1)
            except InputError as error:
                raise InputError(
                    f"the pseudopotential of {element} is missing ({error}): put it there, or name its "
                    "folder with pseudopotentials (--pseudopotentials)"
                ) from None
        elif own is not None and isinstance(given, str | Path) and (folder / given / own.name).is_file():
            found[element] = folder / given / own.name
        else:
            found[element] = locate(given, element, folder, output.suffixes)
    return found


def _other_pseudopotentials(output: CodeOutput, places: dict[str, Any], system: Any) -> list[FailedPremise]:
    """Suspicions, since another file may hold the same pseudopotential."""
    found = []
    for element, place in places.items():
        name, checksum = system.pseudopotentials[element].name, output.checksums.get(element, "")
        valence = system.pseudopotentials[element].valence
        if abs(output.valences.get(element, valence) - valence) > 1e-6:
            raise InputError(
                f"{name} has {valence:g} electrons, but the calculation's had {output.valences[element]:g}"
            )
        own = output.pseudopotentials.get(element) if isinstance(output.pseudopotentials, Mapping) else None
        if own is not None and own.exists():
            checksum = _digest(own)
        digest = _digest(place) if isinstance(place, Path) else ""
        is_its_namesake = own is not None and own.name == name
        if digest != checksum if checksum else not is_its_namesake:
            doubt = "is not the very file that" if checksum else "may not be the file that"
            found.append(
                FailedPremise(Premise.OPERATORS, f"{name} {doubt} the calculation used for {element}")
            )
    return found


def _spinor_keys(output: CodeOutput, places: dict[str, Any]) -> dict[str, Any]:
    if not output.has_spinors:
        return {}
    loaded = {element: load(place, element) for element, place in places.items()}
    for element, place in places.items():
        if output.code != "ABINIT" and isinstance(place, Path) and place.suffix.lower() in ANALYTIC:
            loaded[element] = loaded[element].suited(spin_orbit=False)  # pw.x skips that part of such a file
    spin_orbit = output.spin_orbit and any(map(has_spin_orbit_part, loaded.values()))
    non_collinear = len(output.densities) == 4 or not spin_orbit
    return {"spin_orbit": spin_orbit, "non_collinear": non_collinear, "pseudopotentials": loaded}


def _spin_fields(space: FieldSpace, spin: list[np.ndarray]) -> dict[str, Any]:
    fields = tuple(map(space.field, spin))
    return (
        {"magnetisation_vector": fields} if len(fields) == 3 else {"magnetisation": next(iter(fields), None)}
    )


def assemble(
    output: CodeOutput, system_keys: dict[str, Any], basis_keys: dict[str, Any], folder: Path = Path()
) -> Calculation:
    """The keys that are given take the place of the calculation's own."""
    counts = output.densities[:, ~output.m.any(axis=1)].real.sum(axis=1) * output.cell.volume
    if abs(counts[0] - output.electrons) > _COUNT_ERROR * output.electrons:
        raise InputError(
            f"{output.files[-1]} holds {counts[0]:.6g} electrons, not {output.electrons:g}: it is damaged"
        )
    own: dict[str, Any] = {
        "lattice": output.cell.vectors,
        "atoms": output.atoms,
        "electrons": output.electrons,
    }
    if len(counts) == 2:
        whole = not output.temperature and abs(counts[1] - round(counts[1])) < _COUNT_ERROR
        own["unpaired"] = round(counts[1]) if whole else float(counts[1] * output.electrons / counts[0])
    places = locate_pseudopotentials(output, system_keys.get("pseudopotentials"), folder)
    own |= {"pseudopotentials": places} | _spinor_keys(output, places)
    own |= {key: value for key, value in system_keys.items() if key != "pseudopotentials"}
    system = System(**own)
    if system.is_augmented and output.version < (7, 5):
        older = {
            name: replace(each, counts_last_point=False) for name, each in system.pseudopotentials.items()
        }
        own["pseudopotentials"] = older
        system = System(**own)
    others = _other_pseudopotentials(output, places, system)
    notes = [*output.notes, *(each.reason for each in others)]
    notes += [
        f"the calculation has {each.name}. It is part of v_ext here, fixed at this density"
        for each in output.corrections
    ]
    parts = [each.at(system, output.m, output.densities[0]) for each in output.corrections]
    boundary_energy = sum(
        each.energy - overlap(system, each.potential, output.densities[0]) for each in parts
    )
    if output.counts_ions_at_origin:
        mean = system.atomic_sum(Pseudopotential.local_transform, np.zeros((1, 3), int))[0].real
        boundary_energy += float(mean * (valences(system).sum() - output.electrons))
    if parts:
        own["potential"] = [*system.potential, *(Tabulated(output.m, each.potential) for each in parts)]
        system = System(**own)
    statement, failed = checked_statement(output, system, parts, boundary_energy)
    if output.density_cut < 4 * output.e_cut * (1 - 1e-9):
        short = "a density that is cut below four times its orbitals' cut-off"
        others.append(lacking(Premise.OPERATORS, short))

    own_cut, own_mesh = not {"e_cut", "g_cut"} & set(basis_keys), not {"n_bvk", "shift"} & set(basis_keys)
    options: dict[str, Any] = {"e_cut": output.e_cut} if own_cut else {}
    if own_cut:
        options["density_cut"] = max(output.density_cut, 4 * output.e_cut)
    if output.mesh is not None:
        options |= {
            "n_bvk": output.mesh.counts,
            "shift": output.mesh.shift,
            "_mesh": output.mesh if own_mesh else None,
        }
    elif "n_bvk" not in basis_keys:
        raise InputError(
            "a later nscf or bands run has replaced the k-points that made this density: give their mesh "
            "with n_bvk and shift (--n-bvk, --shift), and check its smearing"
        )
    with naming("basis"):
        basis = PlaneWaveBasis(system, **options | basis_keys)
    native = own_cut and own_mesh
    space = basis.fields if native and system.cell.matches(output.cell) else _own_space(output, system.gamma)
    total, *spin = (lookup(output.m, values, space.m) for values in output.densities)
    density = CalculatedDensity(
        space,
        total,
        **_spin_fields(space, spin),
        temperature=output.temperature,
        smearing=output.smearing,
        unknown_occupations=output.unknown_occupations,
        notes=tuple(notes),
        failed_premises=(*output.failed_premises, *failed),
        statement=replace(
            statement,
            suspicions=(*statement.suspicions, *others),
            is_of_later_run=output.mesh is None and own_cut,
        ),
        native=native,
        grid=output.grid,
        local=output.local,
        functional=output.functional,
        levels=output.levels,
        scf_error=output.scf_error,
        total_energy=statement.total,
        boundary_energy=boundary_energy,
        ramp=next(filter(None, (each.ramp for each in output.corrections)), None),
        boundary=next((c.boundary for c in output.corrections if c.boundary != "periodic"), "periodic"),
        spheres=read_spheres(output, system) if system.has_paw else None,
    )
    return Calculation(basis, density)


def _own_space(output: CodeOutput, gamma: float) -> FieldSpace:
    return FieldSpace(output.cell, np.unique(np.concatenate([output.m, -output.m]), axis=0), gamma)


def bare_density(output: CodeOutput, gamma: float, values: np.ndarray | None = None) -> CalculatedDensity:
    """On its own waves, and with nothing but its spin."""
    space = _own_space(output, gamma)
    total, *spin = (
        lookup(output.m, each, space.m) for each in (output.densities if values is None else values)
    )
    return CalculatedDensity(space, total, **_spin_fields(space, spin), native=False)


def _from_pyscf(
    output: CodeOutput, pseudopotentials: Any, basis_keys: dict[str, Any], functional: str | None
) -> Calculation:
    assert output.mesh is not None
    if missing := {atom.element for atom in output.atoms} - set(output.pseudopotentials):
        if pseudopotentials is None:
            raise InputError(
                f"{min(missing)} has no GTH pseudopotential. All-electron atoms cannot be inverted; for an "
                "ECP such as ccECP, give its UPF file with pseudopotentials, and e_cut"
            )
        if "e_cut" not in basis_keys:
            raise InputError(
                f"nothing in a PySCF cell says what cut-off the ECP of {min(missing)} needs: give e_cut in "
                "hartree. A ccECP needs 100 or more for a light element"
            )
    density = bare_density(output, 1.0)
    keys: dict[str, Any] = {
        "lattice": output.cell.vectors,
        "atoms": output.atoms,
        "electrons": output.electrons,
    }
    if density.magnetisation is not None:
        # A coarse grid miscounts both alike.
        moment = density.magnetisation.integral * output.electrons / density.integral
        keys["unpaired"] = round(moment) if abs(moment - round(moment)) < 1e-3 else moment
    system = System(**keys, pseudopotentials=pseudopotentials or output.pseudopotentials)
    own: dict[str, Any] = {"e_cut": output.e_cut, "n_bvk": output.mesh.counts, "shift": output.mesh.shift}
    notes = [f"assumed e_cut = {output.e_cut:g}, from the pseudopotentials' widths"] * (
        "e_cut" not in basis_keys
    )
    notes += ["a Gaussian basis leaves a smooth error in the density: give a baseline to cancel it"] * (
        not functional
    )
    notes += output.notes
    baseline = None if functional is None else (bare_density(output, 1.0, output.baseline), functional)
    statement, failed = checked_statement(output, system, [], 0.0)
    known: dict[str, Any] = {
        "temperature": output.temperature,
        "smearing": output.smearing,
        "local": output.local,
        "functional": output.functional,
        "total_energy": statement.total,
        "statement": statement,
        "failed_premises": (*output.failed_premises, *failed),
    }
    with naming("basis"):
        basis = PlaneWaveBasis(system, **own | basis_keys)
    return Calculation(basis, replace(density, **known, notes=tuple(notes), baseline=baseline))


def read_calculation(
    path: Any,
    *,
    density_matrix: Any = None,
    kpts: Any = None,
    baseline: str | None = None,
    e_cut: float | None = None,
    pseudopotentials: Any = None,
    n_bvk: Any = None,
    shift: Any = None,
    symmetry: bool | None = None,
    backend: Any = "auto",
    comm: Any = None,
) -> Calculation:
    """Read a `.save` folder of Quantum ESPRESSO, a density file of ABINIT, or an object of PySCF.

    Args:
        path: The folder, or the `_DEN` or `_DEN.nc` file. Or PySCF's periodic mean field, MP2, or cell.
        density_matrix: For PySCF, another density than the mean field's, as (k, n, n) or with spin
            (2, k, n, n). It may be in atomic orbitals, or in the mean field's molecular ones.
        kpts: Its k-points, as PySCF has them, if `path` is a cell.
        baseline: For PySCF, a functional such as "lda". PySCF solves for its density too, and `invert` then
            uses that as the baseline.
        e_cut: Another cut-off than the calculation's. For PySCF the pseudopotentials set the default.
        pseudopotentials: As for `System`. By default those in the folder, or beside the file.
        n_bvk: Another mesh than the calculation's.
        shift: Its shift.
        symmetry: False uses no space group, which changes no number.
        backend: As for `PlaneWaveBasis`.
        comm: Likewise.

    Returns:
        A `Calculation`, which `invert` takes.
    """
    given = {
        "e_cut": e_cut,
        "n_bvk": n_bvk,
        "shift": shift,
        "symmetry": symmetry,
        "backend": backend,
        "comm": comm,
    }
    basis_keys = {key: value for key, value in given.items() if value is not None}
    if is_pyscf(path):
        name = None if baseline is None else str(baseline).strip().lower()
        if name not in (None, "hartree-fock", "hf"):
            functional_named(str(name))
        cut = None if e_cut is None else number("e_cut", e_cut, above=0)
        return _from_pyscf(
            read_pyscf(path, density_matrix, kpts, cut, name), pseudopotentials, basis_keys, name
        )
    if any(each is not None for each in (density_matrix, kpts, baseline)):
        raise InputError(
            "density_matrix, kpts and baseline are for PySCF. A file's baseline is given to invert"
        )
    return assemble(read_output(Path(path).expanduser()), {"pseudopotentials": pseudopotentials}, basis_keys)
