"""A baseline cancels the smooth error of another code's density: ρ - ρ_baseline(theirs) + ρ_baseline(ours).

The same code's density of a simple functional has nearly the same error from its basis and its supercell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sable_hpc.errors import InputError, naming
from sable_hpc.references.given import as_reference
from sable_hpc.references.mean_field import HartreeFock, KohnSham
from sable_hpc.references.source import Computed, Reference
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.options import refuse_spinors

# Our half is a correction, so it needs neither the last digits nor the search for other minima.
_OPTIONS: dict[str, Any] = {"tolerance": 1e-7, "stability": False}


def lasting_notes(notes: Sequence[str]) -> list[str]:
    """Those of their density that still hold once the baseline is applied."""
    return [
        each for each in notes if not each.startswith(("the cut-off leaves out", "the density has negative"))
    ]


@dataclass(frozen=True)
class Baseline:
    theirs: Reference
    ours: Computed
    functional: str

    @classmethod
    def of(
        cls, reference: Reference, density: Any, functional: str | None, occupations: dict[str, Any]
    ) -> "Baseline":
        """From the other code's `density` of the `functional`, which may be "hartree-fock"."""
        if density is None or functional is None:
            raise InputError("a baseline needs both its density and the functional that made that")
        with naming("baseline"):
            refuse_spinors(reference.basis, "a baseline")
            theirs = as_reference(reference.basis, density)
            if len(theirs.components) < len(reference.components):
                raise InputError("the density has two spins, so its baseline must have two as well")
            options = _OPTIONS | occupations | {"aufbau": "local"}
            ours: Computed = KohnSham(functional, **options)
            if functional.strip().lower() in ("hartree-fock", "hf"):
                ours = HartreeFock(**options, method="diis", diis_error="per-k")
            ours.check(reference.basis)
        return cls(theirs, ours, functional)

    @staticmethod
    def check_converged(state: GroundState) -> None:
        if not state.converged:
            raise InputError(f"our half of the baseline did not converge: {state.failure}")

    def unspecific(self, reference: Reference, note: str) -> Reference:
        """Without what held for their density alone."""
        return replace(
            reference,
            basis=reference.basis.with_group(self.theirs.basis.group),
            native=False,
            same_basis=False,
            local=reference.local and None,
            levels=None,
            total_energy=None,
            notes=(*lasting_notes(reference.notes), note),
        )

    def applied(self, reference: Reference, state: GroundState) -> Reference:
        """With `state` as our half."""
        self.check_converged(state)
        shift = state.density_components - self.theirs.components
        size = shift.scalar.norm() / (state.density - state.density.mean).norm()
        note = f"the baseline, of {self.ours.title}, changed the density by {size:.1e} of its variation"
        note += f". Our energy of it is {state.energy.total:.8f} hartree"
        return replace(
            self.unspecific(reference, note), components=reference.components + shift, correction=shift
        )
