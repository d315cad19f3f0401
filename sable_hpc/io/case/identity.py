"""What identifies a piece of work: its settings, and the content of its inputs. Paths and times do not."""

import hashlib
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io.case import schema

_PREFIX = "work-"  # which tells an identity from the fingerprint of 0.4.0 and before
# By the kind of reference, the keys that are taken from elsewhere if they are left out. For these, writing
# out the default says something.
_INHERITED: dict[str, dict[str, tuple[str, ...]]] = {
    "file": {"system": ("gamma", "periodic"), "basis": ("n_bvk", "shift")},
    "rpa": {"system": ("gamma", "periodic"), "basis": ("n_bvk", "shift")},
    "dft": {"hartree_fock": schema.DFT_KEYS},
}


def hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def named_paths(settings: schema.Settings) -> list[str]:
    """Of its densities and potentials."""
    perturbations = settings.inversion.perturbation if settings.inversion else []
    named = [
        path
        for source in (*settings.system.potential, settings.reference, *perturbations)
        for path in source.paths
    ]
    return [
        *named,
        *filter(None, [settings.reference.vmc]),
        *getattr(settings.reference.baseline, "paths", ()),
    ]


def _families(value: Any) -> Any:
    """Of the key `pseudopotentials`, what names a GTH family and so is no path."""
    if isinstance(value, dict):
        return {element: family for element, each in value.items() if (family := _families(each))}
    return value.lower() if re.fullmatch(r"gth[-_a-z0-9]+", value.lower()) else None


def _without_paths(data: Any) -> Any:
    if isinstance(data, list):
        return list(map(_without_paths, data))
    if not isinstance(data, dict):
        return data
    found = {}
    for key, value in data.items():
        if key in ("path", "vmc"):
            value = 1 if isinstance(value, str) else len(value)
        elif key == "pseudopotentials":
            value = _families(value)
        elif key != "analysis":  # whose path is one in k
            value = _without_paths(value)
        if value not in (None, {}):
            found[key] = value
    return found


def of_work(settings: schema.Settings, digests: Sequence[str]) -> str:
    """`digests` has one for each file or calculation. Defaults are left out, so new keys change nothing."""
    data = settings.model_dump(exclude_defaults=True)
    for name, keys in _INHERITED.get(settings.reference.kind, {}).items():
        if (table := getattr(settings, name)) is not None:
            data[name] = data.get(name, {}) | table.model_dump(include=set(keys), exclude_unset=True)
    return _PREFIX + hashed([_without_paths(data), list(digests)])


def _of_earlier_result(header: Mapping[str, Any]) -> str | None:
    """0.4.0 kept a case's text, and its files' digests by name. That suffices unless two shared a name."""
    try:
        taken = json.loads(header.get("defaults", "{}"))
        settings = schema.validate(tomllib.loads(header["text"]))
    except (InputError, tomllib.TOMLDecodeError):
        return None
    sources, guide = taken.get("files", {}), getattr(settings.inversion, "guide", None) or "default"
    if not header["text"] or taken.get("guide", guide) != guide:  # as when that had another default
        return None
    names = [Path(path).name for path in named_paths(settings)]
    calculations = [name for name in names if name not in sources or name.endswith(".xml")]
    if len(set(names)) < len(names) or len(calculations) > 1:
        return None
    return of_work(settings, [digest for digest, _ in groupby(sources.values())])


def is_recorded(header: Mapping[str, Any]) -> bool:
    return str(header["fingerprint"]).startswith(_PREFIX)


def of_result(header: Mapping[str, Any]) -> str:
    """Where the header does not say enough, it is one that only this result and its copies have."""
    if is_recorded(header):
        return header["fingerprint"]
    return _of_earlier_result(header) or hashed(header["fingerprint"])
