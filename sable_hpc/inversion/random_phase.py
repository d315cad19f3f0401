"""What the inversion of RPA's own density takes over from that ground state."""

from dataclasses import replace

from sable_hpc.basis.grid import to_hartley
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.random_phase import RandomPhase
from sable_hpc.uncertainty.sources import Source, Sources

_GAPS = "discontinuity", "discontinuity_error", "quasiparticle_gap", "quasiparticle_gap_error"


def add_sources(sources: Sources, rpa: RandomPhase) -> None:
    """The response's mesh and cut-off, and the last round, each move v_xc."""
    for name, change in zip(rpa.parts, rpa.changes, strict=True):
        own = sources.parts.get(name, Source())
        vector = sources.basis.backend.to_device(to_hartley(change.ravel()))
        sources.parts[name] = replace(own, changes=[*own.changes, vector])


def with_rpa(result: Inversion, rpa: RandomPhase) -> Inversion:
    has_atoms = bool(result.basis.system.atoms)
    missing = ["RPA's own error" + ", by which a solid's Kohn-Sham gap may be 0.3 eV too large" * has_atoms]
    if has_atoms and "mesh" not in rpa.parts:
        missing.append("the response's mesh, which has one point, and so the nearness of the cell's images")
    note = (
        f"v_x errs by about {rpa.v_x_error:.1e} hartree and v_c by {rpa.v_c_error:.1e}, as density-weighted "
        "rms. Their errors largely cancel in v_xc, so see v_x_band and v_c_band, and not v_xc_band"
    )
    gaps = {name: getattr(rpa, name) for name in (*_GAPS, "quasiparticle_edges", "v_x_band", "v_c_band")}
    withheld = dict(result.withheld)
    if rpa.discontinuity is None:
        reason = "the band edges were not found, or do not enclose a gap"
        withheld |= dict.fromkeys(_GAPS[::2], reason)
    if (parts := result.decomposition) is not None and parts.xc is not None:
        parts = replace(
            parts,
            exchange=rpa.exchange,
            correlation=parts.xc - rpa.exchange,
            error=parts.error + rpa.energy_error,
            total_error=rpa.energy_error,
            exchange_error=rpa.exchange_error,
            correlation_error=parts.error + rpa.correlation_error,
        )
    return replace(
        result,
        **gaps,
        withheld=withheld,
        notes=(*result.notes, *[note] * ("mesh" in rpa.parts)),
        decomposition=parts,
        v_x_components=rpa.v_x_components,
        not_covered=(*result.not_covered, *missing),
    )
