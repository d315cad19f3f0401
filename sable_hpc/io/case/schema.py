"""The keys of a case file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from sable_hpc.embedding.options import EmbeddingOptions
from sable_hpc.errors import InputError, choice
from sable_hpc.options import (
    Aufbau,
    BasisOptions,
    Count,
    Coupling,
    DensityOptions,
    DiisError,
    Epsilon,
    FileOptions,
    Filled,
    InversionOptions,
    Method,
    NonNegative,
    Number,
    OneOrMore,
    Pair,
    Positive,
    SharedOptions,
    SmearingName,
    SystemOptions,
    Table,
    Vector,
    Whole,
    listed,
)


def _epsilons(value: Any) -> Any:
    """The word "auto" becomes an empty list, which nothing else can be."""
    if value == []:
        raise ValueError("must not be an empty list")
    return [] if value in ("auto", ["auto"]) else listed(value)


def _matrix(value: Any) -> Any:
    rows = listed(value)
    return [rows] if len(rows) == 1 and not isinstance(rows[0], list) else rows


class Term(Table):
    m: Annotated[list[Whole], OneOrMore]
    cos: Number = 0.0
    sin: Number = 0.0


FILE_KEYS = ("path", *FileOptions.model_fields)
RPA_KEYS = ("response_mesh", "response_cut", "remainder", "tolerance", "max_iterations")
DFT_KEYS = ("aufbau", "temperature", "smearing", "tolerance", "max_iterations", "stability")


class Source(FileOptions):
    """A field in closed form or in a file. Its `kind` decides which keys it needs and which it takes."""

    kind: str
    terms: list[Term] | None = None
    path: str | Annotated[list[str], Pair] | None = None

    @property
    def paths(self) -> list[str]:
        return [] if self.path is None else listed(self.path)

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


class Reference(Source, DensityOptions):
    kind: str = "hartree-fock"
    error_column: int | str | None = None
    vmc: str | None = None
    baseline: BaselineTable | None = None
    functional: str | None = None
    aufbau: Aufbau | None = None
    temperature: NonNegative | None = None
    smearing: SmearingName | None = None
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    stability: bool | None = None
    free_moment: bool | None = None
    response_mesh: Annotated[list[Count], OneOrMore, Filled] | None = None
    response_cut: Positive | None = None
    remainder: bool | None = None

    @classmethod
    def kinds(cls) -> dict[str, tuple[tuple[str, ...], tuple[str, ...]]]:
        given = ("normalise", "noise_level", "same_basis", "total_energy")
        return {
            "hartree-fock": ((), ()),
            "dft": ((), ("functional", "free_moment", *DFT_KEYS)),
            "oep": ((), ("tolerance", "max_iterations")),
            "rpa": ((), ("path", *RPA_KEYS)),
            "fci": ((), ("tolerance", "max_iterations")),
            "ccsd": ((), ("tolerance", "max_iterations")),
            "fourier": (("terms",), given),
            "file": (("path",), (*FILE_KEYS, *given, "error_column", "vmc", "baseline", "paw_spheres")),
        }


class AtomEntry(Table):
    element: str
    position: list[Number]
    moment: Number | list[Number] = 0.0


class SystemTable(SystemOptions):
    lattice: Annotated[list[list[Number]], BeforeValidator(_matrix)] | None = None
    atoms: list[AtomEntry] = []
    pseudopotentials: str | dict[str, str] | None = None
    non_collinear: bool | None = None
    periodic: bool | list[bool] = True
    potential: Annotated[list[PotentialTerm], OneOrMore] = []


class BasisTable(BasisOptions):
    shift: bool | list[bool] = False
    matrix_free: bool | None = None


class HartreeFockTable(Table):
    diis_error: DiisError = "per-k"
    temperature: NonNegative = 0.0
    smearing: SmearingName = "fermi-dirac"
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    method: Literal["diis", "rotation"] = "diis"
    aufbau: Aufbau = "local"
    stability: bool = True


class InversionTable(SharedOptions):
    """With a list for each of the keys that `InversionOptions` adds."""

    epsilon: Annotated[list[Epsilon], BeforeValidator(_epsilons)]
    alpha: Vector = [1.0]
    xi: Annotated[list[NonNegative], OneOrMore, Filled] = [1.0]
    gamma: Annotated[list[Positive], OneOrMore, Filled] | None = None
    truncate: Annotated[list[Annotated[float, Field(ge=0)]], OneOrMore, Filled] = [float("inf")]
    noise: Annotated[list[NonNegative], OneOrMore, Filled] = [0.0]
    seed: Annotated[list[Annotated[Whole, Field(ge=0)]], OneOrMore, Filled] = [0]
    perturbation: Annotated[list[Source], OneOrMore] = []
    method: Annotated[list[Method], OneOrMore, Filled] = ["newton"]
    coupling: Annotated[list[Coupling], OneOrMore, Filled] | None = None
    homo: Number | None = None
    zero_at: Vector | None = None

    def of_run(self, run: dict[str, Any], occupations: dict[str, Any]) -> InversionOptions:
        """With one value from each list, and the occupations that were taken."""
        own = {key: run[key] for key in run.keys() & InversionOptions.model_fields}
        return InversionOptions.checked(
            self.model_dump(include={*SharedOptions.model_fields}) | occupations | own
        )


class EmbeddingTable(EmbeddingOptions):
    fragments: list[list[Whole]]  # of atoms, counted from 1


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
    embedding: EmbeddingTable | None = None
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)


def validate(data: dict[str, Any]) -> Settings:
    reference, inversion = data.get("reference"), data.get("inversion")
    if "embedding" in data:
        if other := next((name for name in ("inversion", "analysis") if name in data), None):
            raise InputError(f"a case with an [embedding] cannot have an [{other}]: make two cases")
    elif inversion is None and isinstance(reference, dict) and reference.get("kind") in ("file", "rpa"):
        inversion = {}  # a density that is read has no other use, and RPA's is wanted for its potential
    if isinstance(inversion, dict):
        data = data | {"inversion": {"epsilon": "auto"} | inversion}
    return Settings.checked(data)
