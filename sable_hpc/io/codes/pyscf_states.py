"""What a PySCF object says of its state: its density matrices, and the settings that an inversion lacks."""

import re
from typing import Any

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.settings_notes import lacking, orbital_terms, unknown_settings
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import Statement

# The parts of a class's name that change how the state is found, and not what it is.
_PLAIN_CLASS = re.compile(r"(Smearing|SecondOrder|DF|Sym|KsymAdapted|Adapted|_)*K?(R|U|RO)?(HF|KS|SCF)")
# By the object's attribute, which is false or absent unless it is set.
_OF_ORBITALS = {"nlc": "non-local correlation", "U_idx": "a Hubbard term"}
_FOREIGN = {"with_x2c": "a relativistic Hamiltonian (X2C)", "with_soc": "spin-orbit coupling in its ECP"}
_CELL_TERMS = {"omega": "a screened interaction (omega)", "nucmod": "finite nuclei (nucmod)"}
# Methods that a user may replace. Only the last two can hold nothing but exchange and correlation.
_ONE_ELECTRON, _INTERACTION = ("get_hcore", "get_ovlp", "get_occ", "get_fock"), ("get_veff", "get_jk")
_COUNT_ERROR = 1e-3  # of the electrons


def mean_field_of(source: Any) -> Any:
    """A correlated method holds the one that it starts from."""
    return source if hasattr(source, "get_fock") else getattr(source, "_scf", None) or source


def further_terms(mean_field: Any, cell: Any) -> tuple[list[str], list[FailedPremise]]:
    """Notes and failed premises, for what the inversion's Hamiltonian lacks."""

    def those_set(source: Any, terms: dict[str, str]) -> list[str]:
        return [what for name, what in terms.items() if np.any(getattr(source, name, None) or False)]

    failed = [lacking(Premise.EXTERNAL_POTENTIAL, what) for what in those_set(cell, _CELL_TERMS)]
    if not hasattr(mean_field, "get_fock"):
        return [], failed
    of_orbitals, foreign = those_set(mean_field, _OF_ORBITALS), those_set(mean_field, _FOREIGN)
    own = [name for name in vars(mean_field) if not name.startswith("_")]
    foreign += [f"a {name} of its own" for name in own if name in _ONE_ELECTRON]
    known = set(_ONE_ELECTRON).union(*(getattr(each, "_keys", ()) for each in type(mean_field).__mro__))
    unknown = [name for name in own if name in _INTERACTION or name not in known]
    if not of_orbitals and not foreign and not _PLAIN_CLASS.fullmatch(type(mean_field).__name__):
        unknown.append(f"the class {type(mean_field).__name__}")
    failed += [lacking(Premise.OPERATORS, what) for what in foreign]
    return orbital_terms(of_orbitals) + unknown_settings(unknown), failed


def statement_of(source: Any, mean_field: Any) -> Statement:
    """A Gaussian basis errs by more than the other terms could show."""
    summary = mean_field.scf_summary
    return Statement(
        total=float(getattr(source, "e_free", None) or source.e_tot),
        dispersion=float(summary.get("dispersion", 0.0)),
        ions=summary.get("nuc"),
    )


def _electrons(matrices: np.ndarray, metric: Any, points: int) -> float:
    """Per cell, from (spin, k, n, n)."""
    return float(np.einsum("skij,kji->", matrices, metric).real) / points


def _molecular_orbitals(source: Any, size: int, points: int) -> np.ndarray | None:
    """As (spin, k, atomic, molecular), if the source has as many at every k of the whole mesh."""
    try:
        orbitals = np.array(source.mo_coeff, dtype=complex)
        return orbitals.reshape(-1, points, size, orbitals.shape[-1])
    except (AttributeError, ValueError, TypeError, IndexError):
        return None


def _with_frozen_orbitals(source: Any, matrices: Any, spins: int, points: int) -> Any:
    """A correlated method may give its active orbitals alone."""
    mean_field = mean_field_of(source)
    occupations = np.reshape(mean_field.mo_occ, (spins, points, -1))
    if source is mean_field or not np.any(getattr(source, "frozen", None) or False):
        return matrices
    if np.shape(matrices)[-1] == occupations.shape[-1]:
        return matrices
    masks = np.reshape(source.get_frozen_mask(), occupations.shape)
    whole = occupations[..., None] * np.eye(occupations.shape[-1], dtype=complex)
    active = np.reshape(matrices, (spins, points, *np.shape(matrices)[-2:]))
    for place in np.ndindex(spins, points):
        whole[place][np.ix_(masks[place], masks[place])] = active[place]
    return whole


def in_atomic_orbitals(
    source: Any, matrices: Any, cell: Any, kpts: np.ndarray, electrons: float
) -> np.ndarray:
    """As (spin, k, n, n). Correlated methods give theirs in molecular orbitals, as the trace shows."""
    size, points = cell.nao_nr(), len(kpts)
    orbitals = _molecular_orbitals(source, size, points)
    if orbitals is not None:
        matrices = _with_frozen_orbitals(source, matrices, len(orbitals), points)
    matrices = np.asarray(matrices)
    width = matrices.shape[-1] if matrices.ndim > 1 else 0
    if (
        not 0 < width <= size
        or matrices.shape[-2] != width
        or matrices.size // width**2 not in (points, 2 * points)
    ):
        raise InputError(
            f"density_matrix has the shape {matrices.shape}, but the cell has {size} atomic orbitals and "
            f"{points} k-point(s), so it must be (k, n, n), or (2, k, n, n) with collinear spin"
        )
    matrices = matrices.reshape(-1, points, width, width)
    overlaps = np.reshape(cell.pbc_intor("int1e_ovlp", kpts=kpts), (points, size, size))
    as_atomic = _electrons(matrices, overlaps, points) if width == size else np.inf
    as_molecular = _electrons(matrices, np.array([np.eye(width)] * points), points)
    is_molecular = abs(as_molecular - electrons) < min(
        abs(as_atomic - electrons) / 10, _COUNT_ERROR * electrons
    )
    if not is_molecular and width == size:
        return matrices
    if not is_molecular or orbitals is None or orbitals.shape[-1] != width:
        raise InputError(
            f"density_matrix is not in the cell's {size} atomic orbitals; its trace is {as_molecular:.6g}, "
            "as in molecular orbitals. Give the mean field or the correlated method whose orbitals those "
            "are"
        )
    return orbitals @ matrices @ np.conj(orbitals).swapaxes(2, 3)
