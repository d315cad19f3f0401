"""Exchange-correlation functionals, point by point. These are the built-in ones.

Each takes the densities of the two spins (2, points) and the products of their gradients
(up·up, up·down, down·down), (3, points). It gives the energy per volume and its derivatives by both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from sable_hpc.model.interaction import Mixture
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import fused

Derivatives: TypeAlias = tuple[Array, Array, Array]

EMPTY = 1e-10  # a density below this has no exchange or correlation
_STEP = 1e-30  # of a complex-step derivative, which has no round-off
# Perdew and Wang, Phys. Rev. B 45, 13244: A, α1 and β1 to β4 of the paired gas, the polarised one, and -α_c.
_PERDEW_WANG = (
    (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865.
_KAPPA, _BETA, _GAMMA = 0.804, 0.06672455060314922, (1 - math.log(2)) / math.pi**2
_MU = _BETA * math.pi**2 / 3


def _stepped(xp: Any, function: Callable[[Array], Array], slope: Callable[..., Array], x: Array) -> Array:
    """A function of x, which may carry a complex step. Its `slope` takes x and the function's value there.

    That is many times faster than the complex function.
    """
    if x.dtype.kind != "c":
        return function(x)
    value = function(real := xp.real(x))
    return value + 1j * (xp.imag(x) * slope(real, value))


def _power(xp: Any, x: Array, exponent: float) -> Array:
    return _stepped(xp, lambda real: real**exponent, lambda real, value: exponent * value / real, x)


def _log(xp: Any, x: Array) -> Array:
    return _stepped(xp, xp.log, lambda real, _: 1 / real, x)


def _exp(xp: Any, x: Array) -> Array:
    return _stepped(xp, xp.exp, lambda _, value: value, x)


def _correlation(xp: Any, up: Array, down: Array, sigma: Array | None) -> Array:
    rho = up + down
    root = _power(xp, 0.75 / math.pi / rho, 1 / 6)  # of r_s
    paired, polarised, stiffness = (
        -2
        * a
        * (1 + a1 * root * root)
        * _log(xp, 1 + 0.5 / (a * root * (b1 + root * (b2 + root * (b3 + root * b4)))))
        for a, a1, b1, b2, b3, b4 in _PERDEW_WANG
    )
    plus, minus = _power(xp, 2 * up / rho, 2 / 3), _power(xp, 2 * down / rho, 2 / 3)
    spin = (plus * plus + minus * minus - 2) / (2 ** (4 / 3) - 2)
    # By products: CuPy takes a complex power as exp(y log z), which loses the step where z < 0.
    zeta = (up - down) / rho
    fourth = (zeta * zeta) * (zeta * zeta)
    uniform = paired - stiffness * spin * (1 - fourth) / 1.709921 + (polarised - paired) * spin * fourth
    if sigma is None:
        return rho * uniform
    phi = (plus + minus) / 2
    cube = phi * phi * phi
    t_squared = sigma * math.pi / (16 * phi * phi * _power(xp, 3 * math.pi**2 * rho, 1 / 3) * rho * rho)
    scaled = _BETA / _GAMMA / (_exp(xp, -uniform / (_GAMMA * cube)) - 1) * t_squared
    gradient = _log(xp, 1 + _BETA / _GAMMA * t_squared * (1 + scaled) / (1 + scaled + scaled * scaled))
    return rho * (uniform + _GAMMA * cube * gradient)


@fused
def _with_step(own: Array, other: Array, sigma: Array, *, xp: Any, by: str, gradients: bool) -> Array:
    """Correlation, with its derivative `by` the own spin's density or by σ in the imaginary part."""
    own, other = xp.maximum(own, EMPTY**2), xp.maximum(other, EMPTY**2)
    if by == "sigma":
        return _correlation(xp, own, other, sigma + 1j * _STEP)
    return _correlation(xp, own + 1j * _STEP, other, sigma if gradients else None)


@fused
def _becke_exchange(
    rho: Array, sigma: Array, scale: float, mu: float, kappa: float, *, xp: Any
) -> Derivatives:
    """Of one spin."""
    spin = xp.maximum(rho, EMPTY**2)
    fermi = (6 * math.pi**2 * spin) ** (1 / 3)
    uniform = -0.75 / math.pi * fermi * spin * scale
    per_sigma = (rho > EMPTY / 2) / (2 * fermi * spin) ** 2
    scaled = sigma * per_sigma * mu
    damping = 1 / (1 + scaled / kappa)
    enhancement = 1 + scaled * damping
    by_rho = uniform / spin * (4 * enhancement - 8 * scaled * damping**2) / 3
    return uniform * enhancement, by_rho, uniform * mu * damping**2 * per_sigma


def _exchange(xp: Any, rho: Array, sigma: Array, scale: float, mu: float, kappa: float = 1.0) -> Derivatives:
    """`scale` times Slater's exchange, with Becke's enhancement 1 + μs² / (1 + μs² / κ), as in PBE."""
    by_sigma = xp.zeros_like(sigma)
    energy, by_rho, by_sigma[::2] = _becke_exchange(rho, sigma[::2], scale, mu, kappa, xp=xp)
    return energy.sum(axis=0), by_rho, by_sigma


def _built_in(xp: Any, rho: Array, sigma: Array, gradients: bool, share: float = 1.0) -> Derivatives:
    """With a `share` of its exchange."""
    energy, by_rho, by_sigma = _exchange(xp, rho, sigma, share, _MU * gradients, _KAPPA)
    total, stepped = sigma[0] + 2 * sigma[1] + sigma[2], partial(_with_step, xp=xp, gradients=gradients)
    up = stepped(rho[0], rho[1], total, by="density")
    down = up if bool((rho[0] == rho[1]).all()) else stepped(rho[1], rho[0], total, by="density")
    if gradients:
        by_total = stepped(rho[0], rho[1], total, by="sigma").imag / _STEP
        by_sigma += by_total
        by_sigma[1] += by_total
    return energy + up.real, by_rho + xp.stack([up, down]).imag / _STEP, by_sigma


@dataclass(frozen=True)
class Functional:
    name: str
    needs_gradients: bool
    _evaluate: Callable[[Any, Array, Array], Derivatives]
    has_energy: bool = True  # a model potential, such as van Leeuwen and Baerends's, has none
    exact_exchange: Mixture | None = None  # of a hybrid, beside this semilocal part
    # Of a meta-GGA: from ρ, σ, ∇²ρ and τ on a cell's whole grid, to e and its derivative by each.
    of_tau: Callable[..., list[Array]] | None = None

    @property
    def is_local(self) -> bool:
        """Whether its whole potential is a local one that the density alone gives."""
        return self.exact_exchange is None and self.of_tau is None

    def __call__(self, xp: Any, rho: Array, sigma: Array) -> Derivatives:
        present = rho.sum(axis=0) > EMPTY
        safe = xp.where(present, xp.maximum(rho, 0), EMPTY)
        energy, by_rho, by_sigma = self._evaluate(xp, safe, sigma * present)
        return energy * present, by_rho * present, by_sigma * present


# Starts and error estimates use these three. Nobody makes a density with them, so they know no answer.
SLATER_START = Functional("Xα", False, partial(_exchange, scale=1.15, mu=0.0))
MILD_GGA = Functional("a mild GGA", True, partial(_exchange, scale=1.0, mu=0.17, kappa=0.967))
STEEP_GGA = Functional("a steep GGA", True, partial(_exchange, scale=1.0, mu=0.17, kappa=4.0))

LDA_X = Functional("lda_x", False, partial(_exchange, scale=1.0, mu=0.0))
LDA = Functional("lda", False, partial(_built_in, gradients=False))
PBE = Functional("pbe", True, partial(_built_in, gradients=True))
PBE0 = Functional(
    "pbe0", True, partial(_built_in, gradients=True, share=0.75), exact_exchange=Mixture(0.25, 0.25)
)
