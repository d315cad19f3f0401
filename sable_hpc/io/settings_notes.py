"""What the readers say of another code's settings that the inversion does not reproduce."""

from collections.abc import Iterable, Sequence

from sable_hpc.model.premises import FailedPremise, Premise

_NAMED = 5


def lacking(premise: Premise, what: str) -> FailedPremise:
    return FailedPremise(premise, f"the calculation has {what}, which the inversion lacks")


def orbital_terms(terms: Iterable[str]) -> list[str]:
    """Of terms that count as exchange and correlation, and have no local potential of their own."""
    return [
        f"the calculation has {what}: v_xc is the local potential that gives its density" for what in terms
    ]


def unknown_settings(names: Sequence[str]) -> list[str]:
    listed = ", ".join(names[:_NAMED])
    note = f"the calculation sets {listed}, which is unknown here and may add a term to its Hamiltonian"
    return [note] * bool(names)
