"""What is to be solved: cell, electrons, interaction and external potential."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, integer, naming, number
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.potentials import FunctionOfPosition, Potential

Term = Potential | Callable[..., Any]

_DEFAULT_STRENGTH = {1: 1.0, 2: 2 * np.pi, 3: 4 * np.pi}


class System:
    """A closed-shell periodic system with the interaction w(q) = strength / (gamma² + q²).

    `lattice` is a length, or one row per lattice vector. `potential` is one term or a list of them;
    a function of position is a term. A direction with `periodic` false is a box around a finite system.
    """

    def __init__(
        self,
        *,
        lattice: Any,
        electrons: int,
        potential: Term | Sequence[Term] | None = None,
        gamma: float = 1.0,
        strength: float | None = None,
        periodic: bool | Sequence[bool] = True,
    ) -> None:
        self.cell = Lattice.of(lattice)
        self.electrons = integer("electrons", electrons, least=2)
        if self.electrons % 2:
            raise InputError(f"electrons must be even, as all shells are closed, not {electrons}")
        self.gamma = number("gamma", gamma, above=0)
        number("gamma", gamma, least=1e-8)
        default = _DEFAULT_STRENGTH[self.dimension]
        self.strength = number("strength", default if strength is None else strength, least=0)
        self.periodic = self._periodic_directions(periodic)
        terms = [] if potential is None else potential if isinstance(potential, Sequence) else [potential]
        self.potential = tuple(self._checked(term, index) for index, term in enumerate(terms))

    @property
    def lattice(self) -> np.ndarray:
        return self.cell.vectors

    @property
    def dimension(self) -> int:
        return self.cell.dimension

    def interaction(self, q_squared: Any) -> Any:
        return self.strength / (self.gamma**2 + q_squared)

    def _checked(self, term: Term, index: int) -> Potential:
        if not isinstance(term, Potential):
            if not callable(term):
                raise InputError(f"potential[{index}] must be a potential or a function, not {term!r}")
            return FunctionOfPosition(term)
        with naming(f"potential[{index}]"):
            term.coefficients(self, np.zeros((1, self.dimension), dtype=int))
        return term

    def _periodic_directions(self, periodic: bool | Sequence[bool]) -> tuple[bool, ...]:
        flags = np.array([periodic] * self.dimension if np.ndim(periodic) == 0 else periodic)
        if flags.dtype != bool or flags.shape != (self.dimension,):
            raise InputError(f"periodic must be true or false for each of {self.dimension} direction(s)")
        unit = self.lattice / np.linalg.norm(self.lattice, axis=1, keepdims=True)
        if (np.abs(unit[flags] @ unit[~flags].T) > 1e-6).any():
            raise InputError("periodic: a finite direction must be at right angles to the periodic ones")
        return tuple(bool(flag) for flag in flags)

    def __repr__(self) -> str:
        return f"System(lattice={self.lattice.tolist()}, electrons={self.electrons}, gamma={self.gamma:g})"
