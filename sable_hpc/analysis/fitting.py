"""What a semilocal or a kinetic functional sees of an inversion, on a grid and in libxc's conventions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sable_hpc.analysis.pauli import orbital_sums
from sable_hpc.basis.field import Field
from sable_hpc.errors import InputError
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.scf.options import refuse_spinors

_EMPTY = 1e-12  # a density at which no quotient by it means anything


def _sampled(fields: Sequence[Any], points: int | Sequence[int] | None) -> np.ndarray:
    """(point,), or (point, spin)."""
    columns = np.stack([each.sample(points)[1].ravel() for each in fields], axis=-1)
    return columns[:, 0] if len(fields) == 1 else columns


def _gradient(fields: Sequence[Field], points: int | Sequence[int] | None) -> np.ndarray:
    space = fields[0].space
    derivatives = 1j * (space.m @ space.cell.reciprocal).T
    slopes = ([space.field(each.coefficients * along) for each in fields] for along in derivatives)
    return np.stack([_sampled(each, points) for each in slopes], axis=-1)


def _sigma(gradient: np.ndarray) -> np.ndarray:
    if gradient.ndim == 2:
        return (gradient**2).sum(axis=1)
    pairs = (0, 0), (0, 1), (1, 1)
    return np.stack([(gradient[:, i] * gradient[:, j]).sum(axis=1) for i, j in pairs], axis=-1)


def _kinetic_data(result: Inversion, points: int | Sequence[int] | None) -> dict[str, Any]:
    """Of the Kohn-Sham orbitals, with their own density."""
    sums = orbital_sums(result)
    own = result.by_spin("density")
    rho = _sampled(own, points)
    per_electron = (rho > _EMPTY) / np.maximum(rho, _EMPTY)
    tau = _sampled(sums.tau, points)
    pauli = tau - (_gradient(own, points) ** 2).sum(axis=-1) * per_electron / 8
    return {
        "tau": tau,
        "rho_orbitals": rho,
        "tau_pauli": pauli,
        "v_pauli": (pauli + _sampled(sums.binding, points)) * per_electron,
        "v_projectors": _sampled(sums.projectors, points) * per_electron,
        "v_s": _sampled(result.by_spin("v_s"), points),
        "chemical_potential": sums.chemical_potentials.squeeze(),
    }


def _energies(result: Inversion) -> dict[str, float]:
    if result.decomposition is None:
        return {}
    parts = vars(result.decomposition) | {"kinetic": result.energy.kinetic}
    return {f"energy_{name}": value for name, value in parts.items() if value is not None}


def fitting_data(result: Inversion, points: int | Sequence[int] | None) -> dict[str, Any]:
    """The points run along the first axis. With two spins a last axis has them, or σ's ↑↑, ↑↓ and ↓↓."""
    if result.is_correlated or result.v_xc_band is None:
        raise InputError(
            "only a converged inversion at coupling = 0, with its errors, can be exported for fitting"
        )
    result.require_v_xc("nothing can be fitted to it")
    refuse_spinors(result.basis, "the export for fitting")
    system, space = result.basis.system, result.basis.fields
    valence = result.by_spin("reference")
    core = space.field(system.atomic_sum(Pseudopotential.core_transform, space.m))
    seen = [each + core / len(valence) for each in valence]
    positions, values = core.sample(points)
    gradient = _gradient(seen, points)
    arrays = {
        "lattice": system.lattice,
        "elements": np.array([atom.element for atom in system.atoms], dtype=str),
        "positions": system.positions,
        "shape": np.array(values.shape),
        "coordinates": positions.reshape(values.size, -1),
        "weights": np.full(values.size, system.cell.volume / values.size),
        "rho": _sampled(seen, points),
        "rho_core": values.ravel(),
        "gradient": gradient,
        "sigma": _sigma(gradient),
        "lapl": _sampled([space.field(-space.g_squared * each.coefficients) for each in seen], points),
        "v_xc": _sampled(result.by_spin("v_xc"), points),
        "v_xc_band": _sampled(result.by_spin("v_xc_band"), points),
        "determined": (_sampled(valence, points) >= result.density_floor)
        & ~result.is_in_spheres(lambda field: field.sample(points)[1]),
        "guide": result.guide or "none",
        "e_cut": result.basis.e_cut,
        "notes": np.array(result.notes, dtype=str),
        **_energies(result),
    }
    # The smooth orbitals of ultrasoft and PAW data sets have no τ that goes with their density.
    return arrays if system.is_augmented else arrays | _kinetic_data(result, points)
