"""The theory that made the whole's density, which the fragments must share, and the test that it did."""

from dataclasses import dataclass, replace

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.embedding.options import EmbeddingOptions
from sable_hpc.errors import InputError
from sable_hpc.forward.fragment import Fragment, Theory
from sable_hpc.model.functionals import Functional
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.model.libxc_names import built_in_twin
from sable_hpc.model.premises import Premise
from sable_hpc.model.smearing import GAUSSIAN, SMEARINGS
from sable_hpc.references.mean_field import KohnSham
from sable_hpc.references.own_functional import own_functional
from sable_hpc.references.source import Computed, Reference
from sable_hpc.response.approximate import ApproximateResponse
from sable_hpc.response.linear_systems import approximation_for
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.scf.mean_field import START_ACCURACY

_WIDTH = 0.01  # hartree, of the fragments' smearing if the whole has none
_MOST_MISS = 0.01  # of the density in X; one rough eigensolve of a magnet misses by a third of that
_SEMILOCAL = "an embedding needs the ground state of an LDA or a GGA"


def _functional(reference: Reference) -> tuple[Functional | None, list[str]]:
    """None for a model of Hartree's or of independent electrons; and any note."""
    state, stated = reference.state, reference.statement
    if state is not None:
        if not state.converged:
            raise InputError("the ground state did not converge, so there is no density to embed in")
        if not state.has_local_potential or state.method == "oep" or state.zeta or state.alpha != 1:
            raise InputError(f"{_SEMILOCAL}, or of a model without exchange; and this one is neither")
        return (local_functional_named(state.functional) if state.functional else None), []
    if stated is None or not reference.native:
        raise InputError(f"{_SEMILOCAL}, with its own mesh and cut-off: a .save folder, ABINIT's, or our own")
    if reference.local is False or not stated.is_semilocal:
        raise InputError(f"{_SEMILOCAL}, but this calculation has a hybrid, a meta-GGA or a Hubbard term")
    for failed in reference.failed_premises:
        if failed.premise not in (Premise.ENERGY_TERMS, Premise.BAND_EDGES):
            raise InputError(f"the fragments cannot have this calculation's Hamiltonian: {failed.reason}")
    if (own := own_functional(reference)) is None:
        raise InputError(
            f"{_SEMILOCAL} that is known here, and {reference.functional} is not. Any of libxc's needs the "
            "extra pyscf"
        )
    if own.is_exact:
        return local_functional_named(reference.semilocal_functional), []
    twin = built_in_twin(reference.functional) or ""
    note = f"the fragments have the built-in {twin} in place of {reference.functional}, which needs pyscf"
    return local_functional_named(twin), [note]


def check_source(source: Reference | Computed, basis: PlaneWaveBasis, has_baseline: bool) -> None:
    """Refuse at once what `Whole` would refuse after the ground state."""
    if has_baseline:
        raise InputError(f"{_SEMILOCAL}, and takes no baseline")
    if isinstance(source, Reference):
        _functional(source)
    elif isinstance(source, KohnSham):
        local_functional_named(source.options["functional"])
    elif source.kind != "hartree-fock" or basis.system.strength:
        raise InputError(f'{_SEMILOCAL}: set kind = "dft" under [reference]')


@dataclass(frozen=True)
class Whole:
    theory: Theory
    notes: list[str]

    @classmethod
    def of(cls, reference: Reference, temperature: float, smearing: str) -> "Whole":
        functional, notes = _functional(reference)
        share = 1.0 if reference.state is None else reference.state.lambda_h
        return cls(Theory(functional, temperature, SMEARINGS[smearing], share), notes)

    def of_fragments(self, options: EmbeddingOptions) -> Theory:
        own = (
            self.theory
            if self.theory.temperature
            else replace(self.theory, temperature=_WIDTH, smearing=GAUSSIAN)
        )
        smearing = SMEARINGS[options.smearing] if options.smearing else own.smearing
        return replace(own, temperature=options.temperature or own.temperature, smearing=smearing)

    def response(self, basis: PlaneWaveBasis, density: Array, scale: float) -> ApproximateResponse:
        """Of its independent electrons, roughly. Their one eigensolve must also give the density back."""
        whole = Fragment(basis, self.theory, density, scale)
        found = whole.solved(0 * density, density, None, START_ACCURACY)
        if (miss := whole.size(found.density - density)) > _MOST_MISS:
            raise InputError(
                f"the density is {miss:.1%} away from the ground state of its own functional, smearing and "
                "pseudopotentials, and an embedding potential would absorb that: converge the calculation"
            )
        return approximation_for(found.independent.state)
