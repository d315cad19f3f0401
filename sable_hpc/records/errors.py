"""The errors of an inversion, and the history of its choice of ε."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """One part of the error of v_xc: its density-weighted root mean square, in hartree."""

    value: float
    kind: str  # "bound" or "estimate"
    estimate: float | None = None  # beside a bound, which may be far larger

    def __str__(self) -> str:
        beside = "" if self.estimate is None else f"; estimate {self.estimate:.1e}"
        return f"{self.value:.1e} ({self.kind}{beside})"


def total_error(parts: Iterable[Mapping[str, Any]]) -> float:
    """Of parts as a summary has them: each counts by its estimate where it has one."""
    return sum(part["value"] if part.get("estimate") is None else part["estimate"] for part in parts)


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The error of v_xc by parts. Each has a `value` in hartree, a `kind`, and beside a bound an `estimate`.

    Attributes:
        solver: From the residual.
        regularisation: From ε.
        noise: From the density's own error.
        resolution: From detail that the density does not determine.
        basis: From another cut-off; None if it was not estimated, which `not_covered` then says.
        mesh: From another mesh; likewise.
    """

    solver: Uncertainty
    regularisation: Uncertainty
    noise: Uncertainty
    resolution: Uncertainty | None = None
    basis: Uncertainty | None = None
    mesh: Uncertainty | None = None

    @property
    def total(self) -> float:
        """The sum of the parts, each by its estimate where it has one."""
        return total_error(vars(part) for part in vars(self).values() if part is not None)

    def __str__(self) -> str:
        return ", ".join(f"{name} {part}" for name, part in vars(self).items() if part is not None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """The continuation in ε behind an automatic choice."""

    epsilon: np.ndarray
    distance: np.ndarray
    u_norm: np.ndarray  # in X*
    change: np.ndarray  # of v_xc per e-fold of ε, as a density-weighted root mean square
    reason: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Resampling:
    """Inversions of densities drawn from the reference's error bars."""

    deviations: np.ndarray  # (sample, G): of v_xc from the result's, as coefficients
    gap: float | None = None  # the standard errors of the gaps, in hartree
    direct_gap: float | None = None
    gamma_gap: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorFields:
    """What the band was made from, so that a difference can get its own: (field, component, G)."""

    of_density: np.ndarray  # changes of v_xc from the solver, the noise, the mesh and the cut-off
    lost_detail: np.ndarray  # of each typical potential, unscaled
    short_waves: bool  # whether the band covers those of the regularisation
    uniform: float  # an error of unknown shape, in hartree
    # The independent changes that give the error of a level, each as large as one standard error.
    changes: np.ndarray | None = None
