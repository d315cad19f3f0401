"""Planar averages of fields: series in the fractional coordinate along one lattice vector."""

import numpy as np

from sable_hpc.basis.field import Field


def planar_average(field: Field, axis: int, fractions: np.ndarray) -> np.ndarray:
    """The sum of those Fourier components that are constant in the planes."""
    m = field.space.m
    along = ~np.delete(m, axis, axis=1).any(axis=1)
    return (field.coefficients[along] @ np.exp(2j * np.pi * np.outer(m[along, axis], fractions))).real
