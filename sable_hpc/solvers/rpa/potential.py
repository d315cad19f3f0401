"""RPA's optimised potential of given Kohn-Sham states: the OEP's equation, with another right-hand side.

With A = -χ₀ and the OEP's penalty b, (A + b)(v_xc - baseline) = -δ(E_xc - baseline's)/δv_s.
"""

from functools import cached_property

import numpy as np

from sable_hpc.basis.density import density
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import LDA_X
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import State
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.exact import Response
from sable_hpc.response.linear_systems import MAX_STEPS, exact_product, rough_inverse
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.occupations import fixed_bands
from sable_hpc.solvers.rpa.correlation import correlation
from sable_hpc.solvers.rpa.ledger import Ledger
from sable_hpc.solvers.rpa.local import baseline, short_waves
from sable_hpc.solvers.rpa.screening import Pairing, Screening
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.solvers.scf.oep import stiffness_of
from sable_hpc.terms.exchange import Exchange
from sable_hpc.terms.term import Action, Electrons, Part, Weights

_THIN = 2e-5  # a density below which the potential falls back on the baseline


def _vacuum_penalty(basis: PlaneWaveBasis, density: Array) -> float:
    """About the response of a thin density, if the cell has any; for a dense solid it vanishes.

    E_c feels the potential through the empty states, even where the density cannot answer it. Unchecked, the
    potential digs wells there.
    """
    values = basis.xp.maximum(basis.on_grid(density)[0], 0)
    return basis.comm.max(8 * _THIN * float((_THIN / (values + _THIN)).mean()))


class OnMesh:
    """The states of a `potential` on the mesh of a `pairing`. Equations are solved to a relative `accuracy`.

    Its methods are collective.
    """

    def __init__(self, pairing: Pairing, potential: Array, accuracy: float) -> None:
        self.basis: PlaneWaveBasis = MeanField(pairing.basis, Weights()).basis
        self.screening, self._potential, self._accuracy = Screening(pairing, potential), potential, accuracy

    @cached_property
    def state(self) -> State:
        hamiltonian = Model.independent(self.basis).hamiltonian(self._potential)
        return eigensolver.solve(
            hamiltonian, lambda levels: fixed_bands(self.basis, levels), None, 1e-3 * self._accuracy
        )

    @cached_property
    def density(self) -> Array:
        return density(self.basis, self.state.orbitals, self.state.filling.occupations)

    @cached_property
    def exchange(self) -> Part:
        full = self.state.orbitals.first(self.basis.occupied).as_complex()
        term = Exchange(self.basis, kernel=self.screening.pairing.long_waves.exchange_kernel())
        return term.evaluate(Electrons(full, self.state.filling.occupations, self.density))

    @cached_property
    def _response(self) -> Response:
        return Response(self.state)

    @cached_property
    def _system(self) -> tuple[Action, Action]:
        stiffness = stiffness_of(self.basis, self.density) + _vacuum_penalty(self.basis, self.density)
        return exact_product(self._response.apply, stiffness, self._accuracy), rough_inverse(
            self.state, stiffness
        )

    def _solved(self, right: Array) -> Array:
        found = conjugate_gradients(self.basis, *self._system, right, None, self._accuracy, MAX_STEPS)
        return self.basis.symmetrised(found.solution)

    @cached_property
    def _exchange_less_baseline(self) -> tuple[float, Array]:
        """The energy, and minus its derivative."""
        (energy, local), applied = baseline(self.basis, self.density, LDA_X), self.exchange.applied
        assert applied is not None
        full = self.state.orbitals.first(self.basis.occupied)
        difference = applied - Hamiltonian.of_potential(self.basis, local * self.basis.varying).apply(full)
        return self.exchange.energy - energy, self._response.to_operator(difference, 0.1 * self._accuracy)

    def beyond_baseline(self, cut: float, remainder: bool, ledger: Ledger, name: str) -> np.ndarray:
        """Of exchange and of correlation, as (2, 1 + G): the energy, and then the potential."""
        basis, found = self.basis, correlation(self.screening, cut, ledger=ledger, name=name)
        of_exchange, right = self._exchange_less_baseline
        (whole, v_whole), (part, v_part) = baseline(basis, self.density), baseline(basis, self.density, LDA_X)
        short, v_short = short_waves(basis, self.density, cut) if remainder else (0.0, 0 * v_whole)
        local = self._response.apply((v_short - v_whole + v_part) * basis.varying, 0.1 * self._accuracy)
        potentials = self._solved(right - found.head_derivative), self._solved(local - found.derivative)
        energies = of_exchange + found.head_energy, found.energy + short - whole + part
        return np.c_[energies, basis.backend.to_host(basis.xp.stack(potentials))]
