"""The options of an embedding, each defined once for Python, the case file and the flags."""

from typing import Annotated, Any, Literal

from sable_hpc.options import Count, Epsilon, Number, OneOrMore, Options, Positive, SmearingName


class FragmentOptions(Options):
    """How the electrons are divided."""

    charges: Annotated[list[Number], OneOrMore] | None = None
    """The charge of each named fragment. The default is 0, and the last fragment takes what is left."""
    moments: Annotated[list[Number], OneOrMore] | None = None
    """With spin, the electrons of spin up less those of spin down in each named fragment. The default is
    the nearest that whole electrons can have to the magnetisation about its atoms."""
    one_chemical_potential: bool = False
    """Let electrons flow between the fragments until their Fermi levels agree, as in partition DFT."""


class PotentialOptions(Options):
    """How the potential is found."""

    epsilon: Epsilon | Literal["auto"] = "auto"
    """The strength of the regularisation: a number, or auto, which is the default."""
    band_limited: bool = True
    """Penalise Fourier components of the potential near the cut-off, as is the default."""
    temperature: Positive | None = None
    """The width of the fragments' smearing, in hartree. The default is the calculation's; or, if that has
    none, 0.01 with a Gaussian, since cut bonds leave levels partly filled."""
    smearing: SmearingName | None = None
    """The kind of the fragments' smearing."""
    tolerance: Positive | None = None
    """End the last solve when its residual is this share of the distance."""
    max_iterations: Count | None = None
    """Give up a solve after so many iterations."""


class EmbeddingOptions(FragmentOptions, PotentialOptions):
    """In a case file these are keys of `[embedding]`, beside `fragments`."""

    electrons: Annotated[list[Number], OneOrMore] | None = None
    """In place of `charges`, the electrons of each named fragment. A model without atoms must give them."""


def plain(value: Any) -> Any:
    """NumPy's arrays and scalars, tuples and ranges, as the lists and numbers of a case file."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple | range) else value
