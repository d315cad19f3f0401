"""A piece of work: a case as it was read, with all its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io import text
from sable_hpc.io.case import identity
from sable_hpc.io.case.case import Case
from sable_hpc.io.case.setup import Setup, set_up
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator


def _changing(path: Path | str) -> InputError:
    return InputError(f"{path} changed while it was being read: run again once it is written")


@dataclass(frozen=True)
class Work:
    case: Case
    setup: Setup
    digests: dict[Path, str]  # of each file that was read; a calculation's files share that of its content
    parts: list[str]  # the same in order, with one for each calculation
    besides: list[str]  # what a reader found for itself: twists' weights, error bars, a total energy

    @classmethod
    def read(cls, case: Case, backend: Backend, comm: Communicator) -> "Work":
        """This communicates nothing."""
        named = case.files
        with text.watching(named) as before:
            setup = set_up(case, backend, comm)
        plain = [path for path in named if path not in setup.digests]
        folders = {path.parent for path in plain}
        # QMCPACK's reader looks into every XML file in a folder, to find its own.
        found = [
            path
            for path in before
            if path.parent in folders
            and path not in (*named, *setup.files)
            and not text.plain_name(path).endswith(".xml")
        ]
        digests = {
            path: setup.digests.get(path) or text.digest_of(path) for path in (*named, *setup.files, *found)
        }
        for path, digest in digests.items():
            if path not in setup.digests and before.get(path, digest) != digest:
                raise _changing(path)
        parts = [digests[path] for path in plain]
        for path in setup.files:
            if path not in setup.digests or [digests[path]] != parts[-1:]:
                parts.append(digests[path])
        besides = [digests[path] for path in found]
        if setup.digests and (energy := getattr(setup.source, "total_energy", None)) is not None:
            besides.append(f"{energy:.8f}")
        return cls(case, setup, digests, parts, besides)

    def check_alike(self, comm: Communicator) -> None:
        """Each rank has read the files for itself. Collective."""
        if len(set(comm.gather(self.identity))) > 1:
            raise _changing("an input differs between the ranks, or")

    def identities(self, sweep: dict[str, Any] | None = None) -> tuple[str, ...]:
        """Its own; and that of a result of 0.4.0, which has no record of what is `besides`.

        With `sweep`, those that it would have with these lists in place of its own.
        """
        settings = self.case.settings
        if sweep is not None and settings.inversion is not None:
            settings = settings.model_copy(update={"inversion": settings.inversion.model_copy(update=sweep)})
        main = identity.of_work(settings, self.parts)
        return (f"{main}-{identity.hashed(self.besides)}", main) if self.besides else (main,)

    @property
    def identity(self) -> str:
        return self.identities()[0]

    def is_in(self, header: dict[str, Any], sweep: dict[str, Any] | None = None) -> bool:
        """Whether the result file with this header is of this work."""
        return identity.of_result(header) in self.identities(sweep)

    @property
    def sources(self) -> dict[str, str]:
        """The digests by their files' names. Of several with one name, the last keeps it."""
        found: dict[str, str] = {}
        for path, digest in reversed(self.digests.items()):
            found[str(path) if path.name in found else path.name] = digest
        return found

    @property
    def density_digest(self) -> str | None:
        """Of the file or the calculation that holds the reference, if any does."""
        for path in self.case.settings.reference.paths[:1]:
            return self.digests.get(self.case.located(path)) or next(iter(self.setup.digests.values()))
        return None
