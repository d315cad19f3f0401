"""Results that can draw, export, save and pickle themselves."""

import copyreg
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, cast, overload

from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.cuts import chosen_cut
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import leaves_room_for_whole_orbitals
from sable_hpc.errors import InputError
from sable_hpc.io.outputs import Writer
from sable_hpc.io.store import export as exports
from sable_hpc.io.store import records
from sable_hpc.io.store.basis_record import decode_basis, encode_basis
from sable_hpc.io.store.results import save
from sable_hpc.io.store.save_folder import export_folder
from sable_hpc.observables.levels import Solved
from sable_hpc.records import inversion as analysed
from sable_hpc.runtime.stored_rows import Share
from sable_hpc.solvers import results as solved
from sable_hpc.solvers.progress import log

Arguments = ParamSpec("Arguments")


class Methods(solved.Result):
    """Every ground state and inversion has these."""

    _sources: tuple[str, ...] = ()  # if it was loaded, the digests of its inputs, which `export` spares

    def _comparisons(self, others: Any) -> list[Comparison]:
        if others is None:
            return []
        listed = list(others) if isinstance(others, list | tuple) else [others]
        if isinstance(self, analysed.Inversion):
            return [compare(self, each) for each in listed]
        if listed:
            raise InputError("only an inversion can be compared")
        return []

    def plot(
        self,
        compare: Any = None,
        ax: Any = None,
        *,
        line: Any = None,
        average: str | None = None,
        unit: str | None = None,
    ) -> Any:
        """A matplotlib `Figure` of the potential with its errors; or, if it has none, of the density.

        Without `ax` it is as wide as a journal's column, and has a `caption`.

        Args:
            compare: What to draw beside an inversion: anything that `compare` takes, or a list of those.
            ax: Your own matplotlib axes, which get the curves alone.
            line: Two fractional points, between which to draw.
            average: Or "a", "b" or "c", the lattice vector along which to draw the planar average.
            unit: Of its energies: "hartree", the default, or "eV".
        """
        # Matplotlib takes a third of a second to load, which a pickle or an export need not pay.
        from sable_hpc.plots.chart import draw_chart, draw_into
        from sable_hpc.plots.energy_units import in_unit
        from sable_hpc.plots.potentials import main_chart

        chart = in_unit(main_chart(self, self._comparisons(compare), chosen_cut(self, line, average)), unit)
        return draw_chart(chart) if ax is None else draw_into(ax, chart)

    def export(
        self,
        path: str | Path,
        *,
        field: str | None = None,
        points: int | Sequence[int] | None = None,
        compare: Any = None,
        for_fitting: bool = False,
        line: Any = None,
        average: str | None = None,
        mesh: int | Sequence[int] | None = None,
        shift: bool = False,
        bands: int | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write fields for other programs, as `sable-hpc export` does.

        Args:
            path: Its suffix chooses the format: .csv, .cube, .xsf or .npz; or .save, for the Kohn-Sham
                system as the folder of a pw.x run.
            field: One field's name. A cube or an XSF file holds v_xc by default.
            points: Of the grid: one number, or one for each direction. By default it is the density's own.
            compare: As for `plot`. The differences are written too.
            for_fitting: Write what a semilocal functional sees, in libxc's conventions, to an .npz file.
            line: As for `plot`. It goes to a .csv file, with `points` in all.
            average: Likewise.
            mesh: The k-points of a .save folder, through Γ. By default they are the result's own.
            shift: Whether to move them by half a step.
            bands: How many it holds.
            overwrite: Whether to replace a file that is not an earlier export, as `--force` does.
        """
        target = Path(path).expanduser()
        writer = Writer(overwrite, sources=self._sources, override="overwrite=True")
        of_fields = {"field": field, "points": points, "for_fitting": for_fitting, "line": line}
        of_fields |= {"average": average, "compare": bool(compare)}
        if exports.is_folder(target, {"mesh": mesh, "shift": shift, "bands": bands}, of_fields):
            for note in export_folder(cast(Solved, self), writer, target, mesh, shift, bands):
                log.info(note)
            return
        comparisons = self._comparisons(compare)
        cut = chosen_cut(self, line, average, points)
        exports.export(self, writer, target, points, field, comparisons, for_fitting, cut)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a result file at `path` for `load` and the commands. Only `overwrite` replaces one."""
        save(path, self, overwrite=overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a result file would, so that it needs no device, rank or user's function."""
        record = records.encode(self) | {"orbitals": self.orbitals}
        return _restored, (type(self), encode_basis(self.basis), record)


class GroundState(solved.GroundState, Methods):
    __doc__ = solved.GroundState.__doc__


class Inversion(analysed.Inversion, Methods):
    __doc__ = analysed.Inversion.__doc__


def _restored(kind: type, basis: records.Record, result: records.Record) -> Any:
    return records.Decoder(decode_basis(basis), basis).decode(kind, result)


copyreg.pickle(PlaneWaveBasis, lambda basis: (decode_basis, (encode_basis(basis),)))


def _gathered_if_small(record: solved.Result) -> solved.Result:
    """So that one rank alone may ask for the orbitals, wherever there is room for that."""
    stored, basis = record.stored_orbitals, record.basis
    if not isinstance(stored, Share):
        return record
    has_room = leaves_room_for_whole_orbitals(stored.shape, basis.backend.memory(basis.comm)[0])
    return record if basis.comm.max(not has_room) else replace(record, stored_orbitals=stored.whole())


@overload
def published(record: analysed.Inversion) -> Inversion: ...
@overload
def published(record: solved.GroundState) -> GroundState: ...
def published(record: solved.Result) -> Methods:
    kind = Inversion if isinstance(record, analysed.Inversion) else GroundState
    record = _gathered_if_small(record)
    return kind(**{each.name: getattr(record, each.name) for each in fields(record)})


@overload
def publishing(solver: Callable[Arguments, analysed.Inversion]) -> Callable[Arguments, Inversion]: ...
@overload
def publishing(solver: Callable[Arguments, solved.GroundState]) -> Callable[Arguments, GroundState]: ...
def publishing(solver: Callable[..., Any]) -> Callable[..., Any]:
    """The solver as the package offers it."""

    @wraps(solver)
    def public(*arguments: Any, **keywords: Any) -> Any:
        return published(solver(*arguments, **keywords))

    public.__module__ = "sable_hpc"  # where a pickle finds it
    return public
