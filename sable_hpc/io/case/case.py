"""A case file: its settings, the files that it names, and what identifies it."""

import hashlib
import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError, naming
from sable_hpc.io.case import schema
from sable_hpc.io.fields.qmcpack_run import files_of
from sable_hpc.io.text import pieces_of, read_text

EXAMPLES = Path(__file__).parent / "examples"


PATH_KEYS = ("path", "vmc", "pseudopotentials")


def _stands_for_others(path: Path) -> bool:
    """A folder does, and so does the prefix.xml beside a `.save` folder."""
    return path.is_dir() or (path.suffix == ".xml" and path.with_suffix(".save").is_dir())


def _take_paths(data: Any, other: Any) -> None:
    """The files' contents identify a case. The name of a GTH family is no path, and stays."""
    if isinstance(data, list) and isinstance(other, list):
        for pair in zip(data, other, strict=False):
            _take_paths(*pair)
    elif isinstance(data, dict) and isinstance(other, dict):
        for key in data.keys() & other.keys() - {"analysis"}:
            if key in PATH_KEYS and "gth" not in re.findall(
                r"'(gth)[-_a-z0-9]+'", repr([data[key], other[key]]).lower()
            ):
                data[key] = other[key]
            else:
                _take_paths(data[key], other[key])


@dataclass(frozen=True)
class Case:
    settings: schema.Settings
    text: str
    folder: Path  # that its paths are relative to
    path: Path | None = None
    notes: tuple[str, ...] = ()  # on how it was made, for its results

    @property
    def files(self) -> list[Path]:
        """Those that it names itself. A folder stands for files that only its reader knows."""
        settings = self.settings
        perturbations = settings.inversion.perturbation if settings.inversion else []
        sources = [*settings.system.potential, settings.reference, *perturbations]
        named = [path for source in sources for path in source.paths]
        named += [*filter(None, [settings.reference.vmc]), *getattr(settings.reference.baseline, "paths", ())]
        paths = [self.located(path) for path in named]
        return [each for path in paths if not _stands_for_others(path) for each in files_of(path)]

    def located(self, path: str) -> Path:
        return self.folder / Path(path).expanduser()

    def fingerprint(
        self,
        more_files: tuple[Path, ...] = (),
        sweep: dict[str, Any] | None = None,
        paths_of: Any = None,
        digests: Mapping[Path, str] | None = None,
    ) -> str:
        """The same for any layout or comments, and with `sweep` in place of its own lists.

        With `paths_of`, the settings of another case, it is what this one would have with that one's paths.
        Keys at their defaults are left out, so that new keys do not change it.
        `digests` stand for the files that they are given for.
        """
        settings = self.settings
        if sweep is not None and settings.inversion is not None:
            settings = settings.model_copy(update={"inversion": settings.inversion.model_copy(update=sweep)})
        data = settings.model_dump(exclude_defaults=True)
        if (
            data.get("inversion", {}).get("guide") == "none"
        ):  # the default until 0.3; resuming compares guides
            del data["inversion"]["guide"]
        _take_paths(data, paths_of)
        if more_files:  # where a calculation sets the defaults, a key at its usual one still says something
            data["given"] = sorted(settings.system.model_fields_set | settings.basis.model_fields_set)
        digest = hashlib.sha256(json.dumps(data, sort_keys=True).encode())
        for path in [*self.files, *more_files]:
            for piece in [digests[path].encode()] if digests and path in digests else pieces_of(path):
                digest.update(piece)
        return digest.hexdigest()


def read_case(path: Path) -> Case:
    text = read_text(path)
    with naming(str(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            quotes = " (it has curly quotes: use straight ones)" if set(text) & set("“”‘’") else ""
            raise InputError(f"not valid TOML: {error}{quotes}") from None
        return Case(schema.validate(data), text, path.parent, path)
