"""A model is a list of terms, and the only maker of Hamiltonians."""

import inspect
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from typing import TypeVar

import sable_hpc.terms
from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Electrons, Operator, Part, Recipe, Term

Kind = TypeVar("Kind", bound=Term)


def _kinds_of_term() -> Iterator[type[Term]]:
    """Those of every module in `terms`, so that a new term is one new file."""
    for listed in pkgutil.iter_modules(sable_hpc.terms.__path__, "sable_hpc.terms."):
        for _, kind in inspect.getmembers(import_module(listed.name), inspect.isclass):
            if issubclass(kind, Term) and kind.__module__ == listed.name and not inspect.isabstract(kind):
                yield kind


class Model:
    def __init__(self, basis: PlaneWaveBasis, terms: Sequence[Term]) -> None:
        self.basis, self.terms = basis, terms

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> "Model":
        return cls(basis, list(filter(None, (kind.of(basis, recipe) for kind in _kinds_of_term()))))

    @classmethod
    def independent(cls, basis: PlaneWaveBasis) -> "Model":
        """Of the fixed terms alone: Kohn and Sham's electrons, in whatever local potential they are given."""
        fixed = (kind.of(basis, Recipe()) for kind in _kinds_of_term() if kind.is_fixed)
        return basis.cached("independent", lambda: cls(basis, list(filter(None, fixed))))

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def kernel(self) -> Array:
        """The second derivative by the density, of the terms that have a diagonal one."""
        return 0 * self.basis.g_squared + sum(term.kernel for term in self.terms)

    def evaluate(self, orbitals: Orbitals, occupations: Array, density: Array) -> dict[str, Part]:
        """At the solvers' orbitals."""
        electrons = Electrons(overlap_power(-0.5, orbitals), occupations, density)
        return {term.name: term.evaluate(electrons) for term in self.terms}

    def potential(self, density: Array) -> Array:
        """Of the terms that need no orbitals."""
        electrons = Electrons(Orbitals(Layout(self.basis), density[:0]), density[:0], density)
        parts = (term.evaluate(electrons) for term in self.terms if not term.needs_orbitals)
        return sum((part.potential for part in parts if part.potential is not None), 0 * density)

    def hamiltonian(self, potential: Array, operators: Mapping[str, Operator] | None = None) -> Hamiltonian:
        """With the `operators` that are given by their terms' names, and else the terms' first ones."""
        own = {term.name: term.operator for term in self.terms if term.operator is not None}
        return Hamiltonian(self.basis, potential, {**own, **(operators or {})})

    def varying(self, hamiltonian: Hamiltonian) -> dict[str, Operator]:
        """Its operators that follow the electrons."""
        names = (term.name for term in self.terms if not term.is_fixed)
        return {name: hamiltonian.operators[name] for name in names if name in hamiltonian.operators}

    def energies(self, parts: dict[str, Part]) -> dict[str, float]:
        """Of the physical terms, and not weighted."""
        return {term.name: parts[term.name].energy for term in self.terms if term.is_physical}

    def value(self, parts: dict[str, Part]) -> float:
        return sum(term.weight * parts[term.name].energy for term in self.terms)
