"""An embedding as the record "embedding" of a result file, and as the summary of `show`."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.spin import SpinField
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.io.store.records import Decoder, Record, encode
from sable_hpc.records.embedding import EmbeddedFragment, Embedding
from sable_hpc.records.errors import Errors, Scan

NAME, HISTORY = "embedding", "walk_embedding"
Kind = TypeVar("Kind", bound=Embedding)


def _plain(value: Any) -> Record:
    """Its numbers, texts and arrays."""
    found = ((each.name, getattr(value, each.name)) for each in fields(value))
    return {name: item for name, item in found if isinstance(item, bool | int | float | str | np.ndarray)}


def _stacked(parts: Any) -> np.ndarray:
    return np.array([each.coefficients for each in parts])


def encode_embedding(result: Embedding) -> Record:
    """A field is (component, G): the total, and with spin the magnetisation or half of the splitting."""
    record = _plain(result) | encode(result.basis.group, "symmetry/")
    record |= {
        "notes": "\n".join(result.notes),
        "reference": _stacked(result.reference_components),
        "v_emb": _stacked(result.v_emb_components),
        "k_fractional": result.basis.k_fractional,
        "k_weights": result.basis.k_weights,
    }
    if result.errors is not None:
        record |= encode(result.errors, "errors/") | {"v_emb_error": result.v_emb_error}
        record["v_emb_band_logarithm"] = _stacked(each.logarithm for each in result.error_bands)
    if result.scan is not None:
        record |= encode(result.scan, "scan/")
    for place, fragment in enumerate(result.fragments):
        own = _plain(fragment) | {
            "atoms": np.array(fragment.atoms),
            "fermi_levels": np.array(fragment.fermi_levels),
        }
        own["density"] = _stacked(fragment.density_components)
        record |= {f"fragments/{place}/{key}": value for key, value in own.items()}
    return record


def _under(record: Record, prefix: str) -> Record:
    return {key.removeprefix(prefix): value for key, value in record.items() if key.startswith(prefix)}


def decode_embedding(kind: type[Kind], decoder: Decoder, record: Record) -> Kind:
    def known(of: type, source: Record) -> Record:
        return {each.name: source[each.name] for each in fields(of) if each.name in source}

    def spin_field(rows: np.ndarray) -> SpinField:
        return SpinField(tuple(map(decoder.field, rows)))

    fragments: list[EmbeddedFragment] = []
    while own := _under(record, f"fragments/{len(fragments)}/"):
        own |= {name: tuple(own[name].tolist()) for name in ("atoms", "fermi_levels")}
        fragments.append(
            EmbeddedFragment(**known(EmbeddedFragment, own), density_components=spin_field(own["density"]))
        )
    basis, reference = decoder.basis, spin_field(record["reference"])
    if reference.polarisation is not None:
        basis = basis.with_unpaired(sum(each.moment or 0.0 for each in fragments))
    if basis.system.atoms:
        basis = basis.with_group(SpaceGroup(**_under(record, "symmetry/")))
        basis = basis.at(record["k_fractional"], record["k_weights"])
    values: Record = known(Embedding, record) | {"notes": tuple(record["notes"].splitlines())}
    for name, of in (("errors", Errors), ("scan", Scan)):
        values[name] = decoder.decode(of, record, f"{name}/") if _under(record, f"{name}/") else None
    if "error_changes" in record:
        values["error_changes"] = np.array([_stacked(spin_field(each)) for each in record["error_changes"]])
        logarithms: list[Field] = list(map(decoder.field, record["v_emb_band_logarithm"]))
        values["error_bands"] = tuple(map(ErrorBand, logarithms))
    return kind(
        **values,
        basis=basis,
        fragments=tuple(fragments),
        reference_components=reference,
        v_emb_components=spin_field(record["v_emb"]),
    )


def summary_of(record: Record, numbers: dict[str, Any]) -> dict[str, Any]:
    """From the record and its nested `numbers`. Atoms count from 1 here, as in a case and in the flags."""
    fragments = []
    for place in range(len(numbers["fragments"])):
        own = _under(record, f"fragments/{place}/")
        lists = {
            "atoms": (own["atoms"] + 1).tolist(),
            "fermi_levels": [None if np.isnan(each) else each for each in own["fermi_levels"].tolist()],
        }
        nulls = dict.fromkeys(("charge", "moment", "energy_error"))
        fragments.append(lists | nulls | numbers["fragments"][str(place)])
    nulls = dict.fromkeys(("v_emb_error", "errors", "total_energy", "functional"))
    return nulls | numbers | {"fragments": fragments}
