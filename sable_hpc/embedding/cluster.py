"""A fragment as a molecule: its atoms in one piece, and the potential between its Gaussian orbitals."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.field import FieldSpace
from sable_hpc.errors import InputError, integer, needs_extra
from sable_hpc.model.atoms import chemical_symbol
from sable_hpc.model.system import System
from sable_hpc.records.embedding import Embedding
from sable_hpc.solvers.progress import log

_BLOCK_BYTES = 2**26
_SAME_PLACE = 0.1  # bohr
_TORN = 1.3  # times the longest bond that holds the atoms together


def nearest_images(system: System, apart: np.ndarray) -> np.ndarray:
    """The shortest of the Cartesian vectors (..., 3) that differ by lattice vectors. A tie keeps its own."""
    fractions = apart @ np.linalg.inv(system.lattice)
    cells = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    steps = np.rint(fractions)[..., None, :] + cells
    images = (fractions[..., None, :] - steps) @ system.lattice
    best = (np.linalg.norm(images, axis=-1) + 1e-4 * np.abs(steps).sum(axis=-1)).argmin(axis=-1)
    return np.take_along_axis(images, best[..., None, None], axis=-2)[..., 0, :]


def _joined(positions: np.ndarray, bonds: np.ndarray) -> tuple[np.ndarray, float]:
    """Each atom is put by the shortest of the `bonds` (from, to, 3) to those before it; and the longest."""
    lengths, placed, longest = np.linalg.norm(bonds, axis=2), {0: positions[0]}, 0.0
    while len(placed) < len(positions):
        pairs = ((i, j) for i in placed for j in range(len(positions)) if j not in placed)
        # Of equal bonds, the one that ends nearest the middle keeps the cluster compact.
        middle = np.mean(list(placed.values()), axis=0)
        i, j = min(pairs, key=lambda p: lengths[p] + 0.1 * np.linalg.norm(placed[p[0]] + bonds[p] - middle))
        placed[j], longest = placed[i] + bonds[i, j], max(longest, lengths[i, j])
    return np.array([placed[each] for each in range(len(positions))]), longest


def cluster_atoms(result: Embedding, fragment: int) -> list[tuple[str, tuple[float, ...]]]:
    system = _with_atoms(result)
    if integer("fragment", fragment, least=0) >= len(result.fragments):
        raise InputError(f"there are only {len(result.fragments)} fragments")
    own = list(result.fragments[fragment].atoms)
    positions = system.positions[own] @ system.lattice
    joined = _joined(positions, nearest_images(system, positions - positions[:, None]))[0]
    symbols = (chemical_symbol(system.pseudopotentials[system.atoms[each].element].element) for each in own)
    return list(zip(symbols, map(tuple, joined.tolist()), strict=True))


def _with_atoms(result: Embedding) -> System:
    if not result.basis.system.atoms:
        raise InputError("a model without atoms has no cluster")
    return result.basis.system


def check_molecule(result: Embedding, mol: Any) -> None:
    """It may have other atoms, such as an adsorbate's, and may lie anywhere; but two slips are common."""
    system = _with_atoms(result)
    if not hasattr(mol, "atom_coords") or not mol.natm:
        raise InputError(f"mol must be a molecule of PySCF that has been built, not {type(mol).__name__}")
    if not result.converged:
        raise InputError(
            f"the embedding did not converge, so its potential is not handed on: {result.failure}"
        )
    positions = mol.atom_coords()
    apart = nearest_images(system, positions[:, None] - system.positions @ system.lattice)
    own = positions[np.linalg.norm(apart, axis=2).min(axis=1) < _SAME_PLACE]
    if 2 * len(own) < min(len(positions), *(len(each.atoms) for each in result.fragments)):
        log.warning(
            "most of the molecule's atoms lie on no atom of the cell. The potential is taken where they are: "
            "check the unit, and do not centre or turn the cluster"
        )
    elif len(own) > 1:
        bonds = own - own[:, None]
        if _joined(own, bonds)[1] > _TORN * _joined(own, nearest_images(system, bonds))[1]:
            log.warning(
                "the cell's edge tears the molecule apart: take its atoms from cluster(), which joins them"
            )


def matrices(space: FieldSpace, coefficients: np.ndarray, mol: Any) -> np.ndarray:
    """Of real periodic fields (..., G), as (..., orbital, orbital).

    Each plane wave's integrals are analytic and over all space, so that no orbital meets the cell's edge.
    """
    with needs_extra("a matrix in Gaussian orbitals", "PySCF", "pyscf"):
        from pyscf.gto.ft_ao import ft_aopair
        from pyscf.lib import unpack_tril

    # G and -G give conjugates, and -G lies at the mirror image of G's place.
    half = slice(space.origin, None)
    waves, amounts = (
        space.m[half] @ space.cell.reciprocal,
        2 * coefficients[..., half].reshape(-1, space.origin + 1),
    )
    amounts[:, 0] /= 2
    size = mol.nao_nr()
    total, step = np.zeros((len(amounts), size * (size + 1) // 2)), max(1, _BLOCK_BYTES // (8 * size * size))
    for first in range(0, len(waves), step):
        some = slice(first, first + step)
        total += (amounts[:, some].conj() @ ft_aopair(mol, waves[some], aosym="s2")).real
    return unpack_tril(total).reshape(*coefficients.shape[:-1], size, size)


def molecule_of(atoms: Sequence[Any], basis: str | None) -> Any:
    """Only its orbitals matter, and not its charge. `atoms` are in bohr."""
    with needs_extra("a cluster's orbitals", "PySCF", "pyscf"):
        from pyscf import gto

    # PySCF would read a file of that name, or parse other text, and may evaluate what it finds there.
    if basis is not None and not _is_name(basis):
        raise InputError(
            f"--basis takes the name of one of PySCF's basis sets, such as cc-pvtz, not {basis!r}"
        )
    try:
        return gto.M(
            atom=list(atoms),
            unit="bohr",
            basis=basis or {e: [[0, [1.0, 1.0]]] for e, _ in atoms},
            spin=None,
            verbose=0,
        )
    except (RuntimeError, KeyError) as error:
        raise InputError(f"PySCF cannot give these atoms the basis {basis}: {error}") from None


def _is_name(basis: str) -> bool:
    return re.fullmatch(r"[\w+*(),-]+", basis) is not None and not Path(basis).exists()
