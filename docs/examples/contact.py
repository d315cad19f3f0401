"""A contact repulsion in the mean field: E = (g / 2) ∫ ρ², whose potential is g ρ."""

from sable_hpc.terms.term import Electrons, Part, Term

STRENGTH = 0.3  # g


class Contact(Term):
    name = "contact"

    def evaluate(self, electrons: Electrons) -> Part:
        potential = STRENGTH * electrons.density
        return Part(self.basis.pair(potential, electrons.density) / 2, potential)
