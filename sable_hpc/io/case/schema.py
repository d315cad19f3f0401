"""The keys of a case file, and messages that name the one at fault."""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sable_hpc.errors import InputError, choice, suggestion


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _epsilons(value: Any) -> Any:
    """The word "auto" becomes an empty list, which nothing else can be."""
    if value == []:
        raise ValueError("must not be an empty list")
    return [] if value in ("auto", ["auto"]) else _listed(value)


def _matrix(value: Any) -> Any:
    rows = _listed(value)
    return [rows] if len(rows) == 1 and not isinstance(rows[0], list) else rows


Number = Annotated[float, Field(allow_inf_nan=False, gt=-1e100, lt=1e100)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, lt=1e100)]
NonNegative = Annotated[float, Field(allow_inf_nan=False, ge=0, lt=1e100)]
Whole = Annotated[int, BeforeValidator(_whole), Field(gt=-(2**31), lt=2**31)]
Count = Annotated[Whole, Field(ge=1)]
OneOrMore = BeforeValidator(_listed)
Filled = Field(min_length=1)
Vector = Annotated[list[Number], OneOrMore, Filled]
DiisError = Literal["per-k", "averaged"]
Aufbau = Literal["local", "global"]
SmearingName = Literal["fermi-dirac", "gaussian", "methfessel-paxton", "marzari-vanderbilt"]
Pair = Field(min_length=1, max_length=2)


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"has no key {key!r}: {suggestion(key, cls.model_fields)}")
        return data


class Term(Table):
    m: Annotated[list[Whole], OneOrMore]
    cos: Number = 0.0
    sin: Number = 0.0


FILE_KEYS = ("path", "column", "coordinates", "dataset", "length_unit", "value_unit", "endpoint")
DFT_KEYS = ("aufbau", "temperature", "smearing", "tolerance", "max_iterations", "stability")


class Source(Table):
    """A field in closed form or in a file. Its `kind` decides which keys it needs and which it takes."""

    kind: str
    terms: list[Term] | None = None
    path: str | Annotated[list[str], Pair] | None = None
    column: int | str | Annotated[list[int | str], Pair] | None = None
    coordinates: Annotated[list[int | str], OneOrMore] | None = None
    dataset: str | Annotated[list[str], Pair] | None = None
    length_unit: str | None = None
    value_unit: str | None = None
    endpoint: bool | None = None

    @property
    def paths(self) -> list[str]:
        return [] if self.path is None else _listed(self.path)

    @classmethod
    def kinds(cls) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        return {"fourier": (("terms",), ()), "file": (("path",), FILE_KEYS)}

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> "Source":
        needed, allowed = self.kinds()[choice("kind", self.kind, self.kinds())]
        for key in needed:
            if getattr(self, key) is None:
                raise ValueError(f'of kind "{self.kind}" needs the key {key}')
        for key in sorted(self.model_fields_set - {"kind", *needed, *allowed}):
            raise ValueError(f'of kind "{self.kind}" does not take the key {key}')
        return self


class PotentialTerm(Source):
    center: Vector | None = None
    depth: Number | None = None
    width: Annotated[list[Positive], OneOrMore, Filled] | None = None
    charge: Number | None = None

    @classmethod
    def kinds(cls) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        well = ("center", "depth", "width"), ()
        return {
            **super().kinds(),
            "gaussian": well,
            "square-well": well,
            "nucleus": (("center", "charge"), ()),
        }


class BaselineTable(Source):
    kind: str = "file"
    functional: str

    @classmethod
    def kinds(cls) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        return {"file": (("path", "functional"), FILE_KEYS)}


class Reference(Source):
    kind: str = "hartree-fock"
    normalise: bool | None = None
    noise_level: NonNegative | None = None
    same_basis: bool | None = None
    total_energy: Number | None = None
    error_column: int | str | None = None
    vmc: str | None = None
    baseline: BaselineTable | None = None
    paw_spheres: bool | dict[str, Positive] | None = None
    functional: str | None = None
    aufbau: Aufbau | None = None
    temperature: NonNegative | None = None
    smearing: SmearingName | None = None
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    stability: bool | None = None
    free_moment: bool | None = None

    @classmethod
    def kinds(cls) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        given = ("normalise", "noise_level", "same_basis", "total_energy")
        return {
            "hartree-fock": ((), ()),
            "dft": ((), ("functional", "free_moment", *DFT_KEYS)),
            "oep": ((), ("tolerance", "max_iterations")),
            "fci": ((), ("tolerance", "max_iterations")),
            "ccsd": ((), ("tolerance", "max_iterations")),
            "fourier": (("terms",), given),
            "file": (("path",), (*FILE_KEYS, *given, "error_column", "vmc", "baseline", "paw_spheres")),
        }


class AtomEntry(Table):
    element: str
    position: list[Number]
    moment: Number | list[Number] = 0.0


class SystemTable(Table):
    lattice: Annotated[list[list[Number]], BeforeValidator(_matrix)] | None = None
    atoms: list[AtomEntry] = []
    pseudopotentials: str | dict[str, str] | None = None
    electrons: Annotated[int | Number, BeforeValidator(_whole)] | None = None
    unpaired: Number | None = None
    spin_orbit: bool | None = None
    non_collinear: bool | None = None
    interaction: Literal["coulomb", "yukawa"] | None = None
    gamma: Positive = 1.0
    strength: NonNegative | None = None
    periodic: bool | list[bool] = True
    potential: Annotated[list[PotentialTerm], OneOrMore] = []


class BasisTable(Table):
    n_bvk: Annotated[list[Count], OneOrMore, Filled] = [1]
    g_cut: Positive | None = None
    e_cut: Positive | None = None
    density_cut: Positive | None = None
    shift: bool | list[bool] = False
    symmetry: bool | None = None
    matrix_free: bool | None = None


class SolverTable(Table):
    diis_error: DiisError = "per-k"
    temperature: NonNegative = 0.0
    smearing: SmearingName = "fermi-dirac"
    tolerance: Positive | None = None
    max_iterations: Count | None = None


class HartreeFockTable(SolverTable):
    method: Literal["diis", "rotation"] = "diis"
    aufbau: Aufbau = "local"
    stability: bool = True


class InversionTable(SolverTable):
    epsilon: Annotated[list[Annotated[Positive, Field(ge=1e-30, le=1e30)]], BeforeValidator(_epsilons)]
    alpha: Vector = [1.0]
    xi: Annotated[list[NonNegative], OneOrMore, Filled] = [1.0]
    gamma: Annotated[list[Positive], OneOrMore, Filled] | None = None
    truncate: Annotated[list[Annotated[float, Field(ge=0)]], OneOrMore, Filled] = [float("inf")]
    noise: Annotated[list[NonNegative], OneOrMore, Filled] = [0.0]
    seed: Annotated[list[Annotated[Whole, Field(ge=0)]], OneOrMore, Filled] = [0]
    perturbation: Annotated[list[Source], OneOrMore] = []
    method: Annotated[list[Literal["newton", "diis", "rotation"]], OneOrMore, Filled] = ["newton"]
    coupling: Annotated[list[Annotated[NonNegative, Field(le=1000)]], OneOrMore, Filled] | None = None
    guide: str | None = None
    aufbau: Aufbau | None = None
    homo: Number | None = None
    zero_at: Vector | None = None


class AnalysisTable(Table):
    bands: bool = False
    path: list[Vector] | None = None
    points: Annotated[Count, Field(le=1000)] = 20
    empty: Annotated[Whole, Field(ge=0, le=1000)] = 2
    norm_gamma: Annotated[list[Positive], OneOrMore] = []
    density_matrices: bool = False
    split_xc: bool = False


class Settings(Table):
    system: SystemTable = Field(default_factory=SystemTable)
    basis: BasisTable = Field(default_factory=BasisTable)
    hartree_fock: HartreeFockTable = Field(default_factory=HartreeFockTable)
    reference: Reference = Field(default_factory=Reference)
    inversion: InversionTable | None = None
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)


def _message(error: Any) -> str:
    parts = [
        part
        for part in error["loc"]
        if not re.match(r"(bool|int|str|float)$|list\[|dict\[|constrained-|function-", str(part))
    ]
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


def validate(data: dict[str, Any]) -> Settings:
    reference, inversion = data.get("reference"), data.get("inversion")
    if inversion is None and isinstance(reference, dict) and reference.get("kind") == "file":
        inversion = {}  # a density that is read has no other use
    if isinstance(inversion, dict):
        data = data | {"inversion": {"epsilon": "auto"} | inversion}
    try:
        return Settings.model_validate(data)
    except ValidationError as error:
        messages = dict.fromkeys(_message(each) for each in error.errors())
        raise InputError("; ".join(list(messages)[:5])) from None
