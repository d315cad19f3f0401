"""A GPU against one core, on cases that need no file and no other program."""

from dataclasses import replace

import numpy as np

from sable_hpc.benchmark.espresso import silicon_cube
from sable_hpc.benchmark.measure import Rows, Setting, Unavailable, example, one_inversion
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results
from sable_hpc.runtime.backend import select_backend
from sable_hpc.runtime.comm import Communicator


def _cube(repeats: int) -> str:
    keys = 'reference = { kind = "dft" }\ninversion = { epsilon = 1e-5 }'
    return silicon_cube(repeats, 1, e_cut=8).case(keys)


def gpu(setting: Setting) -> Rows:
    try:
        backend = select_backend("cupy", Communicator())
    except InputError as error:
        raise Unavailable(str(error)) from None
    name = backend.xp.cuda.runtime.getDeviceProperties(0)["name"].decode()
    free = backend.memory(Communicator())[0] / 1e9
    yield "The GPU", f"{name}, with {free:.0f} GB free; CuPy {backend.xp.__version__}"
    cases = {
        "The paper's system, `n_bvk = 1001`": one_inversion(n_bvk=1001),
        "The silicon example": example("silicon"),
        "8 displaced atoms of silicon at Γ": _cube(1),
        "64 displaced atoms of silicon at Γ": _cube(2),
    }
    for work, text in cases.items():
        costs, gaps = [], []
        for each in ("cupy", "cupy", "numpy"):  # the first run compiles the kernels
            costs.append(replace(setting, backend=each).run(text))
            gaps.append(Results.verified(setting.scratch / "out.h5").inversion(-1).gap)
        cold, warm, core = costs
        gain = f"{core.seconds / warm.seconds:.1f} times as fast as one core"
        apart = f"the gaps differ by {np.ptp(gaps):.0e} hartree"
        yield work, f"{gain}: {warm} against {core}; {cold.seconds:.1f} s the first time; {apart}"
