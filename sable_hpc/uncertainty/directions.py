"""What a non-collinear density adds: the bands of b_xc and of its torque, and what is open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.basis.error_band import as_band, widths_of_squares
from sable_hpc.basis.spin import SpinField
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Array

_COLLINEAR = 1e-6  # of the squared magnetisation, that lies off one axis
_OF_SPLITTING = 0.25  # by which functionals differ


def _on_grid(field: SpinField) -> np.ndarray:
    return np.array([np.asarray(each) for each in field.vector or ()])


def with_field_bands(result: Inversion, changes: Sequence[Array], uniform: float) -> Inversion:
    """By the rule of v_xc's band, for the length of the error's vector. Its mean is not removed.

    The torque's covers the short waves too, since its product with the magnetisation mixes them all.
    """
    basis = result.basis
    magnetisation = _on_grid(result.reference_components)
    sizes = np.linalg.norm(magnetisation, axis=0)
    directions = magnetisation / (sizes + 1e-300)
    whole, across = np.zeros((2, *sizes.shape))
    for change in changes:
        long_waves = change * (basis.g_squared <= 2 * basis.e_cut)
        whole += (_on_grid(basis.spin_field(long_waves)) ** 2).sum(axis=0)
        across += (np.cross(directions, _on_grid(basis.spin_field(change)), axis=0) ** 2).sum(axis=0)
    weights = np.maximum(np.asarray(result.density), 1e-300)

    def widths(squares: np.ndarray) -> np.ndarray:
        return np.hypot(widths_of_squares(squares, weights), uniform)

    space = basis.fields
    of_torque = widths(across) * sizes
    # Cut to the fields' waves, the product rings through places that have no magnetisation.
    of_torque = np.maximum(of_torque, np.sqrt(np.mean(across * sizes**2)))
    return replace(result, b_xc_band=as_band(widths(whole), space), torque_band=as_band(of_torque, space))


def open_axis(result: Inversion) -> np.ndarray | None:
    """The axis of a gapped collinear state without spin-orbit coupling. No uniform field along it is felt."""
    basis = result.basis
    if not basis.spin.has_directions or basis.system.spin_orbit or result.gap <= 20 * result.temperature:
        return None
    magnetisation = _on_grid(result.reference_components).reshape(3, -1)
    strengths, axes = np.linalg.eigh(magnetisation @ magnetisation.T)
    return axes[:, 2] if strengths[:2].sum() < _COLLINEAR * strengths[2] else None


def unknown_uniform_field(result: Inversion, axis: np.ndarray) -> Array:
    """A share of the net exchange splitting, which an antiferromagnet lacks."""
    basis, space = result.basis, result.basis.fields
    along = np.tensordot(axis, _on_grid(result.v_xc_components), 1)
    size = _OF_SPLITTING * np.average(along, weights=np.maximum(np.asarray(result.density), 0))
    return basis.symmetrised(basis.vector(SpinField.of(*map(space.constant, (0.0, *(size * axis))))))


def open_axis_notes(result: Inversion, axis: np.ndarray) -> list[str]:
    source = "zero" if result.guide is None else "the guide's"
    direction = ", ".join(f"{each:.2f}" for each in np.round(axis, 2) + 0.0)
    return [
        f"the state is collinear and has a gap, so its density does not determine the mean of b_xc along "
        f"({direction}). That mean is {source}, and so is that much of any gap from one spin to the other"
    ]
