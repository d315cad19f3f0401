"""What a semilocal functional sees of an inversion, on a grid and in libxc's conventions."""

from typing import Any

import numpy as np

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.field import Field
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.errors import InputError
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.operators.density import density
from sable_hpc.runtime.backend import Array


def _kinetic_density(result: Inversion) -> list[Field]:
    """τ = ½ Σ f |∇ψ|² of the Kohn-Sham orbitals: the total, or that of up and of down."""
    basis = result.basis
    with basis.working():
        orbitals = Orbitals.from_stored(basis, result.stored_orbitals)
        occupations = basis.k.share(result.occupations)
        momenta = (basis.k.fractional[:, None] + basis.m) @ basis.system.cell.reciprocal

        def squared_slopes(axis: int) -> Array:
            along = basis.backend.to_device(momenta[:, None, :, axis])
            return density(basis, orbitals.by_bands(lambda whole, _: whole * along), occupations)

        parts = [squared_slopes(axis) for axis in range(basis.system.dimension)]
        tau = sum(parts[1:], parts[0]) / 2
        return list(basis.spin_field(tau).densities())


def fitting_data(result: Inversion, points: int | None) -> dict[str, Any]:
    """The points run along the first axis. With two spins a last axis has them, or σ's ↑↑, ↑↓ and ↓↓."""
    if result.is_correlated or result.v_xc_band is None:
        raise InputError(
            "only a converged inversion at coupling = 0, with its band, can be exported for fitting"
        )
    system, space, valence = result.basis.system, result.basis.fields, result.by_spin("reference")
    core = space.field(system.atomic_sum(Pseudopotential.core_transform, space.m))
    seen = [each + core / len(valence) for each in valence]
    positions, values = core.sample(points)

    def sampled(fields: Any) -> np.ndarray:
        columns = np.stack([each.sample(points)[1].ravel() for each in fields], axis=-1)
        return columns[:, 0] if len(fields) == 1 else columns

    derivatives = 1j * (space.m @ system.cell.reciprocal).T
    gradient = np.stack(
        [sampled([space.field(each.coefficients * along) for each in seen]) for along in derivatives], axis=-1
    )
    pairs = ((0, 0), (0, 1), (1, 1))
    arrays = {
        "lattice": system.lattice,
        "shape": np.array(values.shape),
        "coordinates": positions.reshape(values.size, -1),
        "weights": np.full(values.size, system.cell.volume / values.size),
        "rho": sampled(seen),
        "rho_core": values.ravel(),
        "gradient": gradient,
        "sigma": (gradient**2).sum(axis=1)
        if len(seen) == 1
        else np.stack([(gradient[:, i] * gradient[:, j]).sum(axis=1) for i, j in pairs], axis=-1),
        "lapl": sampled([space.field(-space.g_squared * each.coefficients) for each in seen]),
        "v_xc": sampled(result.by_spin("v_xc")),
        "v_xc_band": sampled(result.by_spin("v_xc_band")),
        "determined": sampled(valence) >= result.density_floor,
        "guide": result.guide or "none",
        "e_cut": result.basis.e_cut,
        "notes": np.array(result.notes, dtype=str),
    }
    # The smooth orbitals of ultrasoft and PAW data sets have no τ that goes with their density.
    return arrays if system.is_augmented else arrays | {"tau": sampled(_kinetic_density(result))}
