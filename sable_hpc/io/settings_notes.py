"""What the readers say of another code's settings that the inversion does not reproduce."""

from collections.abc import Iterable, Sequence

_NAMED = 5


def lacking_terms(terms: Iterable[str]) -> list[str]:
    return [f"the calculation has {what}, which the inversion lacks: v_xc absorbs it" for what in terms]


def unknown_settings(names: Sequence[str]) -> list[str]:
    listed = ", ".join(names[:_NAMED])
    note = f"the calculation sets {listed}, which is unknown here: v_xc absorbs any term that it adds"
    return [note] * bool(names)
