"""The panels that pictures of results are made of."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.plots.banding import undetermined, with_band
from sable_hpc.plots.chart import Curve, Map, Panel, power_of_ten
from sable_hpc.records.errors import Scan
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import Result

DISTANCE = "‖ρᵋ − ρ_ref‖ in X (a.u.)"


def density_unit(field: Field) -> str:
    return ("bohr⁻¹", "bohr⁻²", "bohr⁻³")[field.space.cell.dimension - 1]


def named(name: str, label: str) -> str:
    """A field's name, with the unit of a `label`."""
    return f"{name} ({label.rpartition('(')[2]}" if "(" in label else name


class View:
    """Where fields are shown: the cell, or lines and a plane through the density's peak.

    A system that lies across the cell's edge, with next to nothing in the middle, is centred.
    """

    def __init__(self, density: Field) -> None:
        self.cell, exact = density.space.cell, density.space.exact_shape
        self.shape = tuple(max(n, (400, 120, 64)[self.cell.dimension - 1]) for n in exact)
        values = density.sample(self.shape)[1]
        self._shift = []
        for axis, count in enumerate(self.shape):
            profile = np.moveaxis(values, axis, 0).reshape(count, -1).max(axis=1)
            self._shift.append(count // 2 * bool(abs(profile[count // 2]) < 1e-2 * profile[0]))
        self._peak = np.unravel_index(self.values(density).argmax(), self.shape)

    def values(self, field: Field) -> np.ndarray:
        return np.roll(field.sample(self.shape)[1], self._shift, tuple(range(len(self.shape))))

    def _fractions(self, axis: int) -> np.ndarray:
        return (np.arange(self.shape[axis]) - self._shift[axis]) / self.shape[axis]

    def line(self, field: Field, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
        cut = tuple(slice(None) if i == axis else at for i, at in enumerate(self._peak))
        return self._fractions(axis) * np.linalg.norm(self.cell.vectors[axis]), self.values(field)[cut]

    def panel(
        self,
        y_label: str,
        fields: Mapping[str, Field],
        title: str = "",
        axis: int = 0,
        fit: Result | None = None,
        last_bands: Sequence[Any] = (),
    ) -> Panel:
        """With `fit`, the first field gets its error band."""
        curves = [Curve(label, *self.line(field, axis)) for label, field in fields.items()]
        along = "x (bohr)" if self.cell.dimension == 1 else f"along a{'₁₂₃'[axis]} through the peak (bohr)"
        return with_band(
            Panel(along, y_label, curves, title), fit, lambda field: self.line(field, axis)[1], last_bands
        )

    def panels(
        self,
        label: str,
        fields: Mapping[str, Field],
        fit: Result | None = None,
        last_bands: Sequence[Any] = (),
        mapped: int = 1,
    ) -> list[Panel | Map]:
        """A line in one dimension; else a cut along each lattice vector, and maps of `mapped` fields."""
        cuts: list[Panel | Map] = [
            self.panel(label, fields, axis=axis, fit=fit, last_bands=last_bands)
            for axis in range(self.cell.dimension)
        ]
        return (
            cuts
            if len(cuts) == 1
            else [*cuts, *(self.map(named(name, label), fields[name], fit) for name in list(fields)[:mapped])]
        )

    def map(self, label: str, field: Field, fit: Result | None = None) -> Map:
        """In the plane of a₁ and a₂; blank where the density of `fit` cannot determine the potential."""
        cut: Any = (slice(None), slice(None), *self._peak[2:])
        plane = self.cell.vectors[:2]
        if self.cell.dimension == 3:
            plane = np.linalg.cholesky(plane @ plane.T)
        points = np.stack(np.meshgrid(self._fractions(0), self._fractions(1), indexing="ij"), axis=-1) @ plane
        hidden = undetermined(fit, lambda each: self.values(each)[cut])
        title = "plane of a₁ and a₂, through the peak" if self.cell.dimension == 3 else ""
        return Map(points[..., 0], points[..., 1], self.values(field)[cut], label, title, hidden)


def against_epsilon(
    y_label: str,
    series: Mapping[str, Sequence[Inversion]],
    measure: Callable[[Inversion], float],
    title: str = "",
    log: str = "xy",
    guides: Sequence[Curve] = (),
) -> Panel:
    """One curve for each series. Unconverged runs are left out, and the label says so."""
    curves = []
    for label, runs in series.items():
        good = sorted((run for run in runs if run.converged), key=lambda run: run.epsilon)
        lost = f" ({len(runs) - len(good)} not converged)" * (len(good) < len(runs))
        curves.append(
            Curve(label + lost, [run.epsilon for run in good], [measure(run) for run in good], marked=True)
        )
    return Panel("ε (a.u.)", y_label, [*curves, *guides], title, log)


def scan_panels(scan: Scan, chosen: float) -> list[Panel]:
    here = scan.epsilon == chosen

    def with_choice(x: np.ndarray, y: np.ndarray) -> list[Curve]:
        choice = Curve(f"chosen, ε = {power_of_ten(chosen)}", x[here], y[here], marked=True, joined=False)
        return [Curve("continuation in ε", x, y, marked=True), choice]

    change = "change of v_xc per e-fold (hartree)"
    return [
        Panel("ε (a.u.)", change, with_choice(scan.epsilon, scan.change), log="xy"),
        Panel(DISTANCE, "‖u‖ in X* (a.u.)", with_choice(scan.distance, scan.u_norm), log="xy"),
    ]


def named_by_spin(name: str, fields: Sequence[Field]) -> dict[str, Field]:
    return dict(zip([name] if len(fields) == 1 else [f"{name} ↑", f"{name} ↓"], fields, strict=False))
