"""A case file: its settings, and the files that it names."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from sable_hpc.errors import InputError, naming
from sable_hpc.io.case import schema
from sable_hpc.io.case.identity import named_paths
from sable_hpc.io.fields.qmcpack_run import files_of
from sable_hpc.io.text import read_text

EXAMPLES = Path(__file__).parent / "examples"


def _stands_for_others(path: Path) -> bool:
    """A folder does, and so does the prefix.xml beside a `.save` folder."""
    return path.is_dir() or (path.suffix == ".xml" and path.with_suffix(".save").is_dir())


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
        paths = map(self.located, named_paths(self.settings))
        return [each for path in paths if not _stands_for_others(path) for each in files_of(path)]

    def located(self, path: str) -> Path:
        return self.folder / Path(path).expanduser()


def read_case(path: Path) -> Case:
    text = read_text(path)
    with naming(str(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            quotes = " (it has curly quotes: use straight ones)" if set(text) & set("“”‘’") else ""
            raise InputError(f"not valid TOML: {error}{quotes}") from None
        return Case(schema.validate(data), text, path.parent, path)
