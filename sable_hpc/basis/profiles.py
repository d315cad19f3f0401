"""Planar averages of fields: series in the fractional coordinate along one lattice vector."""

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace


def planar_series(space: FieldSpace, coefficients: np.ndarray, axis: int) -> np.ndarray:
    """Of coefficients (..., G), those that are constant in the planes: (..., 2n + 1), for m from -n to n.

    n is the same for every axis, and the series are padded with zeros.
    """
    reach = int(np.abs(space.m).max())
    places = space.index(
        np.arange(-reach, reach + 1)[:, None] * np.eye(space.cell.dimension, dtype=int)[axis]
    )
    return coefficients[..., places] * (places >= 0)


def series_values(series: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """As (..., fraction)."""
    m = np.arange(series.shape[-1]) - series.shape[-1] // 2
    return (series @ np.exp(2j * np.pi * np.outer(m, fractions))).real


def planar_average(field: Field, axis: int, fractions: np.ndarray) -> np.ndarray:
    return series_values(planar_series(field.space, field.coefficients, axis), fractions)
