"""Small crystals solved as large ones are. Run as a script, it prints their numbers from all ranks."""

import json

import numpy as np
from crystals import augmented, lopsided, metal

import sable_hpc as sb
from sable_hpc.basis import settings

PAW = {"atoms": [("Al", (0.1, 0, 0.2))], "pseudopotentials": augmented(paw=True)}
SYSTEMS = {
    "zone edge": (lambda **keys: lopsided((2, 1, 1), e_cut=4, **keys), {}),
    "complex": (lambda **keys: lopsided((3, 1, 1), e_cut=4, **keys), {}),
    "hybrid": (lambda **keys: lopsided(1, e_cut=4, **keys), {"functional": "pbe0"}),
    "magnet": (lambda **keys: metal(1, e_cut=9, system={"unpaired": 1}, **keys), {"temperature": 0.02}),
    "paw": (
        lambda **keys: metal(1, e_cut=9, system=PAW, **keys),
        {"temperature": 0.02},
    ),
}


def numbers(name, **keys):
    basis, options = SYSTEMS[name]
    state = sb.kohn_sham(basis(**keys), **options, stability=False, tolerance=1e-8)
    result = sb.invert(state, epsilon=1e-4)
    assert state.converged and result.converged
    return [state.energy.total, *np.ravel(state.bands[:, :2]), result.lieb, result.vxc_norm / 100]


if __name__ == "__main__":
    from mpi4py import MPI

    settings.LARGE_BLOCK = 1
    found = {name: numbers(name, comm=MPI.COMM_WORLD, backend="numpy") for name in SYSTEMS}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
