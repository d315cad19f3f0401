"""The record that RPA adds to a ground state."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.spin import SpinField


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomPhase:
    """What RPA's optimised potential has beside its ground state, in hartree.

    Attributes:
        response_mesh: The mesh of the response, as it was given or chosen.
        response_cut: Its cut-off.
        remainder: Whether correlation beyond that cut-off was added in the local-density approximation.
        exchange: E_x per cell, with the exchange of any core correction.
        energy_error: The half-width of the total energy, from the response's mesh and cut-off.
        exchange_error: That of E_x. It is the larger, as the errors of E_x and E_c largely cancel.
        correlation_error: That of E_c.
        v_x_error: That of `v_x`, as a density-weighted rms.
        v_c_error: That of `v_c`.
        v_x_band: That of `v_x` at every point.
        v_c_band: That of `v_c` at every point.
        fundamental_gap: The Kohn-Sham gap over the whole Brillouin zone.
        fundamental_gap_error: Its half-width.
        discontinuity: Δ_xc: ⟨Σ - v_xc⟩ at the conduction edge, less that at the valence edge.
        discontinuity_error: Its half-width.
        quasiparticle_gap: The least gap once every valley near the edges, of either spin, has that shift.
            Where the edges stay, it is the sum of the two above.
        quasiparticle_gap_error: Its half-width.
        quasiparticle_edges: In words, where its edges lie, if they are not the Kohn-Sham gap's.
    """

    response_mesh: tuple[int, ...]
    response_cut: float
    remainder: bool
    exchange: float
    energy_error: float
    exchange_error: float
    correlation_error: float
    v_x_error: float
    v_c_error: float
    v_x_band: ErrorBand
    v_c_band: ErrorBand
    v_x_components: SpinField
    parts: tuple[str, ...]  # of the error, by the names of `Errors`
    changes: np.ndarray  # (part, component, G): of v_xc, each as large as one standard error
    fundamental_gap: float | None = None
    fundamental_gap_error: float | None = None
    discontinuity: float | None = None
    discontinuity_error: float | None = None
    quasiparticle_gap: float | None = None
    quasiparticle_gap_error: float | None = None
    quasiparticle_edges: str | None = None
