"""The options of a run, each defined once for Python, the case file and the flags."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sable_hpc.errors import InputError, suggestion


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


OneOrMore, Filled, Pair = BeforeValidator(listed), Field(min_length=1), Field(min_length=1, max_length=2)
Number = Annotated[float, Field(allow_inf_nan=False, gt=-1e100, lt=1e100)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, lt=1e100)]
NonNegative = Annotated[float, Field(allow_inf_nan=False, ge=0, lt=1e100)]
Whole = Annotated[int, BeforeValidator(_whole), Field(gt=-(2**31), lt=2**31)]
Count = Annotated[Whole, Field(ge=1)]
Vector = Annotated[list[Number], OneOrMore, Filled]
Epsilon = Annotated[Positive, Field(ge=1e-30, le=1e30)]
Coupling = Annotated[NonNegative, Field(le=1000)]
Method = Literal["newton", "diis", "rotation"]
DiisError = Literal["per-k", "averaged"]
Aufbau = Literal["local", "global"]
SmearingName = Literal["fermi-dirac", "gaussian", "methfessel-paxton", "marzari-vanderbilt"]


def _message(error: Any) -> str:
    of_types = r"(bool|int|str|float)$|list\[|dict\[|literal\[|constrained-|function-"
    parts = [part for part in error["loc"] if not re.match(of_types, str(part))]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    key = key.removesuffix("[0]") or "the case"
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key} {error['ctx']['error']}"
    if error["type"] == "model_type":
        return f"{key} must be a table, not {error['input']!r}"
    if error["type"] == "too_short":
        return f"{key} must not be an empty list"
    return f"{key} {error['msg'].replace('Input should', 'must')}, not {str(error['input'])[:60]!r}"


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"has no key {key!r}: {suggestion(key, cls.model_fields)}")
        return data

    @classmethod
    def checked(cls, data: dict[str, Any]) -> Self:
        """Or an error that names the key at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            messages = dict.fromkeys(_message(each) for each in error.errors())
            raise InputError("; ".join(list(messages)[:5])) from None


class Options(Table):
    """Each key is a flag too, and its text is the flag's help."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class SystemOptions(Options):
    """Keys of `[system]`."""

    electrons: Annotated[int | Number, BeforeValidator(_whole)] | None = None
    """The number of electrons per cell. The default is the density's integral."""
    unpaired: Number | None = None
    """The number of electrons of spin up less those of spin down."""
    spin_orbit: bool | None = None
    """Use spinors with spin-orbit coupling, for a density on a grid."""
    interaction: Literal["coulomb", "yukawa"] | None = None
    """The electrons' interaction. The default is coulomb with atoms, and otherwise yukawa."""
    gamma: Positive = 1.0
    """The screening of the norm and of a Yukawa interaction. The default is 1."""
    strength: NonNegative | None = None
    """The interaction's strength. The default is 1, 2 pi or 4 pi in 1, 2 or 3 dimensions."""


class BasisOptions(Options):
    """Keys of `[basis]`."""

    n_bvk: Annotated[list[Count], OneOrMore, Filled] = [1]
    """The number of k-points in each direction. The default is 1."""
    g_cut: Positive | None = None
    """The cut-off in units of the first reciprocal vector. The default follows from the grid."""
    e_cut: Positive | None = None
    """The cut-off in hartree instead."""
    density_cut: Positive | None = None
    """With atoms, the density's cut-off. The default is 4 times the orbitals'."""
    symmetry: bool | None = None
    """Use the space group of the atoms, or do not."""


class FileOptions(Options):
    """How to read a field from a file."""

    column: int | str | Annotated[list[int | str], Pair] | None = None
    """The column of the values, by name or by number from 1. Give two for spin up and down."""
    coordinates: Annotated[list[int | str], OneOrMore] | None = None
    """The columns of the coordinates."""
    dataset: str | Annotated[list[str], Pair] | None = None
    """The array in an .npz or HDF5 file."""
    length_unit: Literal["bohr", "angstrom", "nm", "pm"] | None = None
    """The unit of the coordinates."""
    value_unit: str | None = None
    """The unit of length in a density's values, as in electrons per cubic bohr."""
    endpoint: bool | None = None
    """Whether the last point of the grid repeats the first."""


class DensityOptions(Options):
    """What you know of the density. In a case file these are keys of `[reference]`."""

    normalise: bool | None = None
    """Rescale the density to the right number of electrons however far off it is, or never. By default an
    error under a thousandth is rescaled."""
    noise_level: NonNegative | None = None
    """The density's error in the norm of X, if you know it."""
    same_basis: bool | None = None
    """State that this very mesh and cut-off made the density, so that the errors do not allow for others."""
    total_energy: Number | None = None
    """The total energy per cell in hartree, which gives E_xc. A calculation brings its own."""
    paw_spheres: bool | dict[str, Positive] | None = None
    """Treat the density and its baseline as PAW or ultrasoft grids, as two CHGCARs are by default; or give
    the spheres' radii by element."""


class SharedOptions(Options):
    """These have one value for a whole sweep. In a case file they are keys of `[inversion]`."""

    guide: str | None = None
    """The prior's mean, on which v_xc falls back where the density does not determine it: none, fermi-amaldi
    or a functional. The default is lda or pbe for the automatic epsilon with atoms, and otherwise none."""
    band_limited: bool | None = None
    """Penalise Fourier components of the potential near the cut-off. By default the automatic epsilon does
    so for a density that no local potential has made, and a given epsilon does not."""
    temperature: NonNegative | None = None
    """The width of the smearing, in hartree. The default is the calculation's, and otherwise 0."""
    smearing: SmearingName | None = None
    """The kind of smearing. The default is the calculation's, and otherwise fermi-dirac."""
    aufbau: Aufbau | None = None
    """At zero temperature, fill the same bands at every k (local) or the lowest levels of the mesh (global).
    The default is local only for a semilocal calculation that did so."""
    tolerance: Positive | None = None
    """End a solve when the residual is this share of epsilon, or of the distance if that is less."""
    max_iterations: Count | None = None
    """Give up a solve after so many iterations."""
    diis_error: DiisError = "per-k"
    """For the method diis, take the error at each k, or averaged over them."""


class InversionOptions(SharedOptions):
    """Those of one run. In a case file and on the command line each of these may be a list, for a sweep."""

    epsilon: Epsilon | Literal["auto"] = "auto"
    """The strength of the regularisation: a number, or auto, which is the default."""
    alpha: Number = 1.0
    """The model's share of the local external potential. The default is 1."""
    xi: NonNegative = 1.0
    """The model's share of the Hartree energy. The default is 1."""
    gamma: Positive | None = None
    """The screening of the norm. The default is the system's."""
    coupling: Coupling | None = None
    """The share of the full interaction that the model's electrons have; they are then solved for by FCI.
    If it is given, even as 0, the result has the interaction energy."""
    method: Method = "newton"
    """Newton's method on the dual problem, or the paper's diis or rotation, which are far slower."""

    @property
    def is_the_papers_problem(self) -> bool:
        """Whether nothing of the regularisation is chosen or changed."""
        return self.epsilon != "auto" and self.band_limited is None


SWEPT = InversionOptions.model_fields.keys() - SharedOptions.model_fields


def of_keywords(keywords: dict[str, Any]) -> tuple[InversionOptions, DensityOptions]:
    """Those of a call in Python, which may be NumPy's scalars."""
    known = *InversionOptions.model_fields, *DensityOptions.model_fields
    for key in keywords.keys() - known:
        raise InputError(f"there is no option {key!r}: {suggestion(key, known)}")
    plain = {
        key: each.item() if getattr(each, "shape", None) == () else each for key, each in keywords.items()
    }
    of_density = {key: plain.pop(key) for key in DensityOptions.model_fields if key in plain}
    return InversionOptions.checked(plain), DensityOptions.checked(of_density)
