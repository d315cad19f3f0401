"""What a result's own methods do: a figure, an export, a file, and a pickle."""

from pathlib import Path
from typing import Any

from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.store import export as exports
from sable_hpc.io.store import records
from sable_hpc.io.store.basis_record import decode_basis, encode_basis
from sable_hpc.io.store.results import save
from sable_hpc.solvers.results import Result

__all__ = ["export", "plot", "reduced", "reduced_basis", "save"]


def _comparisons(result: Result, others: Any) -> list[Comparison]:
    listed = [] if others is None else list(others) if isinstance(others, list | tuple) else [others]
    if listed and not isinstance(result, Inversion):
        raise InputError("only an inversion can be compared")
    return [compare(result, each) for each in listed if isinstance(result, Inversion)]


def plot(result: Result, others: Any, axes: Any) -> Any:
    # Matplotlib takes a third of a second to load, which a pickle or an export need not pay.
    from sable_hpc.plots.chart import draw_chart, draw_into
    from sable_hpc.plots.potentials import main_chart

    chart = main_chart(result, _comparisons(result, others))
    return draw_chart(chart) if axes is None else draw_into(axes, chart)


def export(
    result: Result, path: str | Path, points: int | None, field: str | None, others: Any, for_fitting: bool
) -> None:
    target, comparisons = Path(path).expanduser(), _comparisons(result, others)
    files.check_output(target, [], devices=True)
    result.basis.comm.together(
        lambda: (
            None
            if result.basis.comm.rank
            else exports.export(result, target, points, field, comparisons, for_fitting)
        )
    )


def reduced_basis(basis: PlaneWaveBasis) -> tuple[Any, ...]:
    """A pickle holds what a result file would, so that it needs no device, rank or user's function."""
    return decode_basis, (encode_basis(basis),)


def reduced(result: Result) -> tuple[Any, ...]:
    return _restored, (type(result), encode_basis(result.basis), records.encode(result))


def _restored(kind: type, basis: records.Record, result: records.Record) -> Any:
    return records.Decoder(decode_basis(basis), basis).decode(kind, result)
