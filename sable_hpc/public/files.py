"""Result files whose contents are public results."""

from pathlib import Path
from typing import Any

from sable_hpc.io.case.case import read_case
from sable_hpc.io.store import results as stored
from sable_hpc.public.embedding import Embedding
from sable_hpc.public.results import GroundState, Inversion
from sable_hpc.runtime.comm import as_communicator
from sable_hpc.solvers.progress import Callback
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options


class Results(stored.Results):
    __doc__ = stored.Results.__doc__
    _ground_state_type = GroundState
    _inversion_type = Inversion
    _embedding_type = Embedding

    def _embedding(self) -> Any:
        return self._with_sources(super()._embedding())

    def _state(self, name: str) -> Any:
        return self._with_sources(super()._state(name))

    def inversion(self, position: int) -> Any:
        """The one at `position` in `inversions`, without reading the others."""
        return self._with_sources(super().inversion(position))

    def _with_sources(self, result: Any) -> Any:
        if result is not None:
            object.__setattr__(result, "_sources", tuple(self._archive.sources.values()))
        return result


def load(path: str | Path) -> Results:
    """Open the result file at `path`, finished or not, as `Results`. A damaged one is refused."""
    return Results.verified(path)


def run(
    case: str | Path,
    output: str | Path,
    *,
    backend: str = "auto",
    comm: Any = None,
    distribute: str = "auto",
    force: bool = False,
    callback: Callback | None = None,
) -> Results:
    """Run a case file, or resume it, as `sable-hpc run` does.

    Args:
        case: The TOML file.
        output: The result file.
        backend: "auto", "numpy" or "cupy".
        comm: An mpi4py communicator, over which this is collective.
        distribute: What its ranks divide: "auto", "runs" or "kpoints".
        force: Whether to replace an output that exists.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.
    """
    ranks = as_communicator(comm)
    options = Options(backend=backend, distribute=distribute, force=force, callback=callback)
    path = Path(output).expanduser().absolute()
    with ranks.guarded():
        parsed = ranks.together(lambda: read_case(Path(case).expanduser()))
        Job(parsed, path, options, ranks).execute()
    return Results(path)
