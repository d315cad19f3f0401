"""A periodic calculation of PySCF, from its objects: a mean field, or a cell with a density matrix."""

import math
from typing import Any

import numpy as np

from sable_hpc.basis.mesh import Mesh, keys
from sable_hpc.basis.waves import sphere
from sable_hpc.errors import InputError
from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.io.codes.pyscf_states import further_terms, in_atomic_orbitals, mean_field_of, statement_of
from sable_hpc.model.atoms import Atom
from sable_hpc.model.gth import from_parameters
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import interpolant
from sable_hpc.model.statement import Statement

_HARDNESS = 4.5  # e_cut times the square of the narrowest Gaussian's width: 25 hartree for silicon
_THEIR_NAMES = {"lda": "lda,pw"}  # PySCF's "lda" is exchange alone
_SMEARINGS = {"fermi": "fermi-dirac", "gauss": "gaussian", "gaussian": "gaussian"}


def is_pyscf(source: Any) -> bool:
    return any(kind.__module__.startswith("pyscf") for kind in type(source).__mro__)


def _mesh(fractions: np.ndarray) -> Mesh:
    counts = tuple(len(np.unique(np.round(each, 6) % 1)) for each in fractions.T)
    shift = tuple(
        bool(abs(each[0] * n - round(each[0] * n)) > 1e-6)
        for each, n in zip(fractions.T, counts, strict=True)
    )
    mesh = Mesh.even(counts, shift)
    if sorted(keys(mesh.points).tolist()) != sorted(keys(fractions).tolist()):
        raise InputError("its k-points are not an even mesh through Γ, or shifted by half a step")
    return mesh


def _real_atoms(cell: Any) -> list[int]:
    """A ghost brings only its basis functions."""
    return np.flatnonzero(cell.atom_charges()).tolist()


def _pseudopotentials(cell: Any) -> tuple[dict[str, Any], float]:
    """By label, for the atoms that have a GTH one; and the cut-off that they need."""
    found, widths = {}, [1.0]
    for place in _real_atoms(cell):
        label, element = cell.atom_symbol(place), cell.atom_pure_symbol(place)
        if (parameters := cell._pseudo.get(label, cell._pseudo.get(element))) is not None:
            found[label] = from_parameters(element, parameters, "PySCF's")
            widths += [parameters[1], *(width for width, count, _ in parameters[5:] if count)]
    return found, math.ceil(_HARDNESS / min(widths) ** 2)


def _densities(cell: Any, matrices: Any, kpts: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The total, and with two spins up less down, at the indices m."""
    from pyscf.pbc.dft import numint

    size = cell.nao_nr()
    matrices = np.reshape(matrices, (-1, len(kpts), size, size))
    # Finer than the fields need, so that the orbitals' sharpest products do not fold back on them.
    shape = tuple(int(2.4 * reach) + 1 for reach in np.abs(m).max(axis=0))
    points, values = Lattice.of(cell.lattice_vectors()).grid(shape).reshape(-1, 3), []
    for some in np.array_split(points, 1 + len(points) * len(kpts) * size // 2**23):
        orbitals = np.asarray(numint.eval_ao_kpts(cell, some, kpts))
        values.append(((orbitals @ matrices) * orbitals.conj()).real.sum(axis=(1, 3)) / len(kpts))
    spins = np.array([interpolant(each.reshape(shape), m) for each in np.concatenate(values, axis=1)])
    return spins if len(spins) == 1 else np.array([spins[0] + spins[1], spins[0] - spins[1]])


def _whole_mesh(kpts: Any, matrices: Any) -> tuple[np.ndarray, Any]:
    """From PySCF's irreducible k-points, if it has used symmetry."""
    if hasattr(kpts, "kpts_ibz"):
        return kpts.kpts, kpts.transform_dm(matrices) if np.shape(matrices)[-3] < kpts.nkpts else matrices
    return np.reshape(kpts, (-1, 3)), matrices


def _their_baseline(cell: Any, kpts: np.ndarray, functional: str, like: Any, start: Any, spins: int) -> Any:
    """The density matrices of a functional, with the same basis, mesh, fitting and smearing."""
    from pyscf.pbc import dft, scf

    if functional in ("hartree-fock", "hf"):
        solver = (scf.KRHF if spins == 1 else scf.KUHF)(cell, kpts, exxdiv="ewald")
    else:
        solver = (dft.KRKS if spins == 1 else dft.KUKS)(
            cell, kpts, xc=_THEIR_NAMES.get(functional, functional)
        )
    if hasattr(like, "kpts") and np.array_equal(getattr(like.with_df, "kpts", ()), kpts):
        solver.with_df = like.with_df
    if spins == 2:  # the user may have set these counts, and not the cell's spin
        counts = np.einsum("skij,kji->s", start, np.reshape(solver.get_ovlp(), start.shape[1:])).real
        solver.nelec = tuple(np.rint(counts).astype(int).tolist())
    if getattr(like, "sigma", None):
        solver = scf.addons.smearing_(solver, like.sigma, like.smearing_method)
    size = cell.nao_nr()
    solver.kernel(np.reshape(start, (2,) * (spins - 1) + (len(kpts), size, size)))
    if not solver.converged:
        raise InputError(f"PySCF did not converge for the baseline's functional {functional}")
    return solver.make_rdm1()


def _own_matrices(source: Any, mean_field: Any) -> Any:
    if not hasattr(mean_field, "get_fock"):
        raise InputError("a cell holds no density: give a mean field, or density_matrix with its kpts")
    if not mean_field.converged or not getattr(source, "converged", True):
        raise InputError("the PySCF calculation has not converged")
    if getattr(source, "e_corr", 0.0) is None:
        raise InputError(f"the {type(source).__name__} has not been run")
    try:
        return source.make_rdm1()
    except (AttributeError, NotImplementedError):
        raise InputError(
            f"PySCF's {type(source).__name__} gives no density matrix: give density_matrix"
        ) from None


def _hybrid_name(mean_field: Any) -> str:
    """A semilocal functional's name is withheld, since as the guide it would hand over the answer."""
    name = getattr(mean_field, "xc", "")
    return name if name and mean_field._numint.libxc.is_hybrid_xc(name) else ""


def read_pyscf(
    source: Any, matrices: Any, kpts: Any, e_cut: float | None, baseline: str | None
) -> CodeOutput:
    mean_field = mean_field_of(source)
    cell = getattr(mean_field, "cell", mean_field)
    if not hasattr(cell, "lattice_vectors") or cell.dimension != 3:
        raise InputError("a PySCF calculation must be periodic in three dimensions")
    statement = Statement()
    if matrices is None:
        matrices = _own_matrices(source, mean_field)
        statement = statement_of(source, mean_field)
    if kpts is None:
        kpts = mean_field.kpts if hasattr(mean_field, "kpts") else getattr(mean_field, "kpt", np.zeros(3))
    kpts, matrices = _whole_mesh(kpts, matrices)
    counts = getattr(mean_field, "nelec", None) if mean_field is not cell else None
    electrons = (cell.tot_electrons(len(kpts)) if counts is None else sum(counts)) / len(kpts)
    matrices = in_atomic_orbitals(source, matrices, cell, kpts, electrons)
    lattice, (pseudopotentials, needed) = Lattice.of(cell.lattice_vectors()), _pseudopotentials(cell)
    m = sphere(lattice, math.sqrt(8 * (e_cut or needed)))
    mesh, densities = _mesh(cell.get_scaled_kpts(kpts)), _densities(cell, matrices, kpts, m)
    theirs = None
    if baseline is not None:
        theirs = _densities(
            cell, _their_baseline(cell, kpts, baseline, mean_field, matrices, len(densities)), kpts, m
        )
    width, positions = (
        getattr(mean_field, "sigma", None) or 0.0,
        cell.atom_coords() @ np.linalg.inv(lattice.vectors),
    )
    notes, failed_premises = further_terms(mean_field, cell)
    return CodeOutput(
        code="PySCF",
        files=[],
        cell=lattice,
        atoms=[
            Atom(cell.atom_symbol(place), tuple(positions[place].tolist())) for place in _real_atoms(cell)
        ],
        pseudopotentials=pseudopotentials,
        electrons=electrons,
        functional=_hybrid_name(mean_field),
        notes=notes,
        failed_premises=failed_premises,
        e_cut=e_cut or needed,
        density_cut=4 * (e_cut or needed),
        mesh=mesh,
        m=m,
        densities=densities,
        baseline=theirs,
        statement=statement,
        temperature=width,
        smearing=_SMEARINGS[mean_field.smearing_method.lower()] if width else "fermi-dirac",
        local=False,  # no plane-wave potential has the density of a Gaussian basis
    )
