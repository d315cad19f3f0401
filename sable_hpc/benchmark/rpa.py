"""The part of the benchmark that runs RPA on silicon, beside ABINIT and the core's matrix products."""

import numpy as np
from threadpoolctl import threadpool_limits

from sable_hpc.benchmark.abinit import run_abinit, silicon_input
from sable_hpc.benchmark.measure import Rows, Setting
from sable_hpc.io.store.results import Results
from sable_hpc.solvers.rpa.plan import Cost, Plan, on_mesh, product_rate
from sable_hpc.solvers.rpa.screening import Pairing

_MESH, _CUT, _E_CUT = 4, 4.0, 12.5
_BANDS, _FREQUENCIES = 520, 10  # for ABINIT: nearly all that Γ has, and as many as we take
_CASE = f"""basis = {{ n_bvk = 6, e_cut = {_E_CUT} }}
reference = {{ kind = "rpa", response_mesh = {_MESH}, response_cut = {_CUT} }}
[system]
lattice = {(5.13 * (1 - np.eye(3))).tolist()}
atoms = [{{ element = "Si", position = [0, 0, 0] }}, {{ element = "Si", position = [0.25, 0.25, 0.25] }}]
pseudopotentials = "gth-lda"
"""


def _rate(setting: Setting, seconds: float) -> str:
    state = Results.verified(setting.scratch / "out.h5").ground_state
    assert state is not None
    basis = state.basis
    plan = Plan.chosen(basis, (_MESH,) * 3, _CUT, state.direct_gap, state.energy.kinetic)
    costs = {each: Cost.of(Pairing(on_mesh(basis, each[0])), each[1], state.gap) for each in plan.every}
    operations = plan.operations(costs, state.iterations)
    with threadpool_limits(1):
        best = product_rate(basis, size=1024)
    return f"{operations / seconds / 1e9:.0f} GFLOP/s over the whole run, of the core's {best / 1e9:.0f}"


def rpa(setting: Setting) -> Rows:
    alone = setting.run(_CASE)
    yield f"RPA of silicon, with a {_MESH}³ response at {_CUT:g} hartree: the whole run", str(alone)
    yield "Its matrix products and diagonalisations", _rate(setting, alone.seconds)
    for ranks in setting.ranks:
        shared = setting.run(_CASE, ranks=ranks)
        yield (
            f"The same on {ranks} ranks",
            f"{alone.seconds / shared.seconds:.2f} times as fast: {shared} per rank",
        )
    text = silicon_input(_MESH, _E_CUT, _CUT, _BANDS, _FREQUENCIES)
    bands, energy = (
        run_abinit(text.replace("ndtset 3", sets), setting.scratch / "abinit")[1]
        for sets in ("ndtset 2", "ndtset 1 jdtset 3")
    )
    yield "ABINIT's RPA energy alone, once", f"{energy}, after {bands} for its bands"
