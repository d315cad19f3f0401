"""What the parts of a running job share: its options, and the place where finished work is saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from sable_hpc.analysis.bands import bands, has_bands
from sable_hpc.io.case.schema import Settings
from sable_hpc.io.store import records
from sable_hpc.io.store.archive import Archive, part_name, parts_folder, save_part
from sable_hpc.io.store.large_arrays import put_on_disk
from sable_hpc.io.store.records import Record
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.runtime.stored_rows import StoredRows
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState
from sable_hpc.workflow import plan

Solved = TypeVar("Solved", GroundState, Inversion)


@dataclass(frozen=True, kw_only=True)
class Options:
    backend: str | Backend = "auto"
    distribute: str = "auto"
    groups: int | None = None
    force: bool = False
    task: tuple[int, int] | None = None  # (I, N) of a job array; I = 0 computes the reference alone
    reference_from: Path | None = None
    checkpoint_seconds: float = 60.0
    callback: Callback | None = None
    stop_requested: Callable[[], bool] = bool
    on_saving: Callable[[], object] = bool  # the work has ended, and the file is about to be written
    on_progress: Callable[[int, int], None] | None = None  # runs claimed, and runs in all


@dataclass(frozen=True)
class Journal:
    archive: Archive
    claims: Path
    settings: Settings
    options: Options
    world: Communicator
    notes: tuple[str, ...]  # for every result

    def must_stop(self, comm: Communicator) -> bool:
        """One rank's signal stops its group at once, and the other groups through a file."""
        others = comm.rank == 0 and comm.size < self.world.size and (self.claims / plan.HALT).exists()
        return bool(comm.max(self.options.stop_requested() or others))

    def save(self, comm: Communicator, name: str, record: Callable[[], Record]) -> None:
        comm.on_root(lambda: save_part(self.archive.path, self.archive.header["job"], name, record()))

    def put_on_disk(self, comm: Communicator, name: str, orbitals: StoredRows) -> StoredRows:
        """For the record `name`, which one rank can then save."""
        return put_on_disk(orbitals, parts_folder(self.archive.path), part_name(name), comm)

    def with_orbitals_on_disk(self, name: str, result: Solved) -> Solved:
        orbitals = self.put_on_disk(result.basis.comm, name, result.stored_orbitals)
        return replace(result, stored_orbitals=orbitals)

    def band_path(self, result: GroundState | Inversion) -> Record:
        table = self.settings.analysis
        if not (table.bands or table.path) or not result.converged or not has_bands(result):
            return {}
        return records.encode(
            bands(result, path=table.path, points=table.points, empty=table.empty), "band_path/"
        )


def outcome(result: GroundState | Inversion) -> str:
    verdict = "converged" if result.converged else "NOT CONVERGED"
    return f"{verdict} in {result.iterations} iterations, {result.seconds:.2f} s"
