"""The audit of a density's source: which premises of the printed numbers fail.

Three things hold for a semilocal calculation whose Hamiltonian is ours, whatever settings it was given.
Its E_xc is the rest of its total energy. Its band energy is T_s plus the energy in v_ext + v_H + v_xc. And no
potential explains its density better than that one. The readers have checked its Coulomb energies.
"""

import math
from functools import cached_property

from sable_hpc.basis.spread import Spread
from sable_hpc.dual.solution import Solution
from sable_hpc.forward.model import Iterate
from sable_hpc.model.libxc_names import built_in_twin
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import ENERGY_TOLERANCE, Statement
from sable_hpc.observables.energies import (
    is_as_calculated,
    of_orbitals,
    xc_energy_miss,
)
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.own_functional import own_functional
from sable_hpc.references.own_levels import level_mismatch
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array

_LEAST_MISFIT = 2e-3  # hartree rms; the parametrisations of LDA differ by less
_SAME_LEVELS = 5e-4  # hartree, by which the levels of a known Hamiltonian come back at worst
_ACCURACY = 1e-4  # of the orbitals; that of their energy is its square
_UNSETTLED_SPINS = 2.0  # a margin, since the Hartree norm bounds the error of v_xc only roughly
_ROUND_OFF = 1e-6  # hartree per electron, in a sum of stated terms


class _Audit:
    """Each test gives its miss in hartree: 0 if the errors explain it, and None if it cannot be made."""

    def __init__(
        self, solution: Solution, result: Inversion, reference: Reference, stated: Statement
    ) -> None:
        self.solution, self.result, self.reference, self.stated = solution, result, reference, stated
        self.basis = solution.problem.basis
        self.suspects_operators = any(each.premise == Premise.OPERATORS for each in stated.suspicions)
        parts = result.decomposition
        self._xc_miss = None if parts is None else xc_energy_miss(solution, parts, reference)
        self._error = 0.0 if parts is None else parts.error

    @property
    def _unsettled(self) -> float:
        """The band energy is of the last potential but one, and so errs in the first order."""
        stated, electrons = self.stated, self.basis.system.electrons
        size = abs(stated.hartree or 0.0) + abs(stated.xc_potential or 0.0)
        bound = 2 * math.sqrt(2 * math.pi * size) * self.reference.scf_error  # by Cauchy and Schwarz
        return ENERGY_TOLERANCE / 10 + _ROUND_OFF * electrons + _UNSETTLED_SPINS * bound

    def _lower_bound(self, iterate: Iterate, density: Array) -> float:
        """On T_s of the density, with -T S. Every potential gives one, and the density's own the highest."""
        return iterate.energy - self.basis.pair(iterate.potential, density)

    @cached_property
    def _imbalance(self) -> float | None:
        if self.stated.imbalance is None or not self.stated.is_semilocal:
            return None
        if not self.basis.system.has_paw:
            return self.stated.imbalance
        # The levels hold the derivative of the one-centre terms, and the total their energy.
        in_levels = self._lower_bound(self.solution.iterate, self.solution.iterate.density)
        return self.stated.imbalance - of_orbitals(self.solution, self.result) + in_levels

    @property
    def sum_of_terms(self) -> float | None:
        """This needs neither the calculation's basis nor a good inversion."""
        return _beyond(self._imbalance, self._unsettled)

    @property
    def xc_energy(self) -> float | None:
        return _beyond(self._xc_miss, self._error)

    @property
    def band_energy(self) -> float | None:
        """The integral of any foreign potential over the density."""
        has_other_occupations = any(each.premise == Premise.ENERGY_TERMS for each in self.stated.suspicions)
        if self._xc_miss is None or self._imbalance is None or has_other_occupations:
            return None
        return _beyond(self._xc_miss - self._imbalance, ENERGY_TOLERANCE + self._error + self._unsettled)

    @cached_property
    def _own_potential(self) -> Array | None:
        """Its functional's v_xc, if we have that and the inversion should have found it."""
        is_comparable = is_as_calculated(self.reference) and self.result.errors is not None
        # In a vacuum most other GGAs follow the noise of the density, each code's in its own way.
        if self.result.surface is not None and built_in_twin(self.reference.functional) is None:
            return None
        found = own_functional(self.reference, roughly=True) if is_comparable else None
        return None if found is None or self.result.is_correlated else found.potential

    def _apart(self, difference: Array) -> float:
        assert self.result.errors is not None
        bar = 0.0 if self.suspects_operators else self.result.errors.total
        size = Spread(self.basis, self.solution.problem.reference)(difference)
        return size if size > max(_LEAST_MISFIT, bar) else 0.0

    @cached_property
    def potential(self) -> float | None:
        """The rms of v_xc less its functional's, if that is also the worse potential for the density.

        A poor inversion only lowers its own bound on T_s, so that it cannot fail the calculation.
        """
        if self.band_energy == self.xc_energy == 0:  # which also holds where the codes' functionals differ
            return 0.0
        if (own := self._own_potential) is None:
            return None
        if not (apart := self._apart(self.solution.v_xc - own)):
            return 0.0
        basis, ours, density = self.basis, self.solution.iterate, self.solution.problem.reference
        whole = basis.external + basis.hartree_kernel * density + own
        theirs = self.solution.model.ground_state(whole, ours.temperature, ours, _ACCURACY)
        gain = basis.comm.max(self._lower_bound(ours, density) - self._lower_bound(theirs, density))
        return apart if gain > _ROUND_OFF * basis.system.electrons else 0.0

    def _is_on_the_spins_alone(self) -> bool:
        """pw.x leaves a magnetic field out of its total energy, and so it does a constraint."""
        if len(self.reference.components) == 1 or self.xc_energy:
            return False
        own = self._own_potential
        return own is None or not self._apart((self.solution.v_xc - own) * self.basis.is_charge)

    def _levels_come_back(self) -> bool:
        """They do if the foreign term is a local potential, since v_s then holds it."""
        levels = self.reference.levels
        if levels is None or not self.reference.has_this_basis:
            return False
        return not level_mismatch(self.result, levels, _SAME_LEVELS)

    def _foreign_term(self) -> FailedPremise | None:
        # A term of the energy alone unbalances the sum too, but it is then in the rest that we call E_xc.
        unbalanced = 0.0 if self.xc_energy else self.sum_of_terms
        if self.potential:
            sign = f"v_xc differs from the potential of its functional by {self.potential:.1e} hartree rms"
        elif miss := self.band_energy or unbalanced:
            sign = f"its band energy is {abs(miss):.1e} hartree from that which its density gives"
        else:
            return None
        if self._is_on_the_spins_alone() and (unbalanced or self.xc_energy == 0):
            premise, what = Premise.EXTERNAL_FIELD, "a magnetic field or a constraint on its spins"
        elif self._levels_come_back():
            premise, what = Premise.EXTERNAL_POTENTIAL, "a local potential"
        else:
            reason = "the calculation has not converged, or its mesh, smearing or Hamiltonian is not ours"
            return FailedPremise(Premise.OPERATORS, f"{reason}: {sign}")
        return FailedPremise(premise, f"the calculation has {what}, which the inversion lacks: {sign}")

    def _unreached_xc_energy(self) -> list[FailedPremise]:
        """The user who gives ε gets the error of that choice, but the automatic one must reach E_xc."""
        miss = abs(self._xc_miss or 0.0)
        allowed = max(ENERGY_TOLERANCE, _ROUND_OFF * self.basis.system.electrons)
        reason = f"the inversion comes only within {miss:.1e} hartree of the calculation's own E_xc"
        is_unreached = self.result.scan is not None and miss > allowed
        return [FailedPremise(Premise.ENERGY_TERMS, reason)] if is_unreached else []

    def failures(self) -> list[FailedPremise]:
        foreign = self._foreign_term()
        # Where neither test of the Hamiltonian can be made, the energy is all that vouches for it.
        is_tested = self.potential is not None or self.band_energy is not None
        keeps_operators = foreign is None and (is_tested or self.xc_energy == 0)
        found = []
        for each in self.stated.suspicions:
            if each.premise == Premise.OPERATORS and not keeps_operators:
                found.append(each)
            elif self.xc_energy != 0:
                found.append(FailedPremise(Premise.ENERGY_TERMS, each.reason))
        if foreign is not None:
            found.append(foreign)
        elif self.xc_energy and not found:
            reason = (
                f"the calculation's total energy has {self.xc_energy:.1e} hartree that its density and its "
                "own E_xc do not explain"
            )
            found.append(FailedPremise(Premise.ENERGY_TERMS if is_tested else Premise.OPERATORS, reason))
        return found or self._unreached_xc_energy()


def _beyond(miss: float | None, allowed: float) -> float | None:
    return None if miss is None else miss * (abs(miss) > allowed)


def audit(solution: Solution, result: Inversion, reference: Reference) -> list[FailedPremise]:
    """`result` has its errors and its decomposition, if it converged. Collective."""
    known = list(reference.failed_premises)
    # A baseline cancels what the code does otherwise than we, such as its pseudopotentials.
    if (stated := reference.statement) is None or reference.correction is not None:
        return known
    if any(each.premise != Premise.ENERGY_TERMS for each in known):  # which would fail every test
        return [*known, *stated.suspicions]
    return [*known, *_Audit(solution, result, reference, stated).failures()]
