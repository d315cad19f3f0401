"""The interaction of two electrons."""

import math
from dataclasses import dataclass
from typing import Any

from sable_hpc.errors import InputError, choice, number

_DEFAULT_STRENGTH = {1: 1.0, 2: 2 * math.pi, 3: 4 * math.pi}
_ZERO = 1e-12  # of q², in 1/bohr²


@dataclass(frozen=True)
class Mixture:
    """A hybrid's shares of Fock exchange: of erfc(ωr) / r, or of Yukawa's exp(-ωr) / r, and of the rest."""

    short_range: float = 1.0
    long_range: float = 1.0
    omega: float = 0.0
    is_yukawa: bool = False

    def share(self, xp: Any, q_squared: Any) -> Any:
        """Of the Coulomb kernel at each q²."""
        if not self.omega:
            return self.short_range
        if self.is_yukawa:
            long = self.omega**2 / (self.omega**2 + q_squared)
        else:
            long = xp.exp(-q_squared / (4 * self.omega**2))
        return self.short_range + (self.long_range - self.short_range) * long


@dataclass(frozen=True)
class Interaction:
    """w(q) = strength / (screening² + q²). Unscreened, it is Coulomb's, and w(0) is taken as 0."""

    strength: float
    screening: float

    @classmethod
    def named(cls, kind: str, strength: float | None, gamma: float, dimension: int) -> "Interaction":
        """The "yukawa" interaction, screened by `gamma`, or the "coulomb" one."""
        if choice("interaction", kind, ("yukawa", "coulomb")) == "coulomb" and dimension != 3:
            raise InputError('interaction = "coulomb" needs three dimensions')
        strength = _DEFAULT_STRENGTH[dimension] if strength is None else strength
        return cls(number("strength", strength, least=0), gamma if kind == "yukawa" else 0.0)

    @property
    def kind(self) -> str:
        return "yukawa" if self.screening else "coulomb"

    def __call__(self, q_squared: Any) -> Any:
        if self.screening:
            return self.strength / (self.screening**2 + q_squared)
        return self.strength * (q_squared > _ZERO) / (q_squared + (q_squared <= _ZERO))
