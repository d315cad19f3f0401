"""Real spherical harmonics, and integrals over the sphere."""

import math
from functools import cache

import numpy as np


def real_harmonics(momentum: int, directions: np.ndarray) -> np.ndarray:
    """Y_lm of l = `momentum` at unit vectors (..., 3), as (2l + 1, ...).

    The order and signs are pw.x's: m = 0, then the cosine and sine of each m, with Condon and Shortley's
    phase. They are polynomials, so a complex step gives their derivatives.
    """
    x, y, z = np.moveaxis(directions, -1, 0)
    cosine, sine, rows = 1 + 0 * x, 0 * x, []
    for m in range(momentum + 1):
        # The associated Legendre function over sin^m θ, by its recurrence in l.
        lower, legendre = 0 * z, (-1) ** m * math.prod(range(1, 2 * m, 2)) + 0 * z
        for n in range(m + 1, momentum + 1):
            lower, legendre = legendre, ((2 * n - 1) * z * legendre - (n + m - 1) * lower) / (n - m)
        norm = (
            (2 * momentum + 1) / (4 * math.pi) * math.factorial(momentum - m) / math.factorial(momentum + m)
        )
        if m == 0:
            rows.append(math.sqrt(norm) * legendre)
        else:
            rows += [math.sqrt(2 * norm) * legendre * each for each in (cosine, sine)]
        cosine, sine = cosine * x - sine * y, sine * x + cosine * y
    return np.stack(rows)


def harmonics_up_to(highest: int, directions: np.ndarray) -> np.ndarray:
    """All of l ≤ `highest`, as (l² + m, ...)."""
    return np.concatenate([real_harmonics(momentum, directions) for momentum in range(highest + 1)])


@cache
def sphere_quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions (n, 3) and weights that integrate every harmonic of l ≤ `order` exactly."""
    heights, weights = np.polynomial.legendre.leggauss(order // 2 + 1)
    angles = 2 * np.pi * np.arange(order + 1) / (order + 1)
    radii = np.sqrt(1 - heights**2)[:, None]
    directions = np.stack(
        np.broadcast_arrays(radii * np.cos(angles), radii * np.sin(angles), heights[:, None])
    )
    return directions.reshape(3, -1).T, np.repeat(weights, order + 1) * 2 * np.pi / (order + 1)


@cache
def gaunt(highest: int) -> np.ndarray:
    """∫ Y_LM Y_lm Y_l'm' for l, l' ≤ `highest`, as (LM, lm, l'm')."""
    directions, weights = sphere_quadrature(4 * highest)
    every = harmonics_up_to(2 * highest, directions)
    low = every[: (highest + 1) ** 2]
    return np.einsum("ax,bx,cx->abc", every * weights, low, low)


def rotation_matrix(momentum: int, rotation: np.ndarray) -> np.ndarray:
    """W with Y_m(R x) = Σ W_mm' Y_m'(x), for a Cartesian rotation or reflection R."""
    directions, weights = sphere_quadrature(2 * momentum)
    return (real_harmonics(momentum, directions @ rotation.T) * weights) @ real_harmonics(
        momentum, directions
    ).T
