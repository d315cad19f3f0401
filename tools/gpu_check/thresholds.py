"""Measures what `runtime/backend.py` has to guess: `python -m` this. It prints rows as it goes."""

import sys
from functools import partial

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.benchmark.timing import best_time
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.runtime import backend as module
from sable_hpc.solvers.scf.minimise import kohn_sham


def factorisations(gpu: module.Backend, orders: tuple[int, ...], count: int) -> None:
    own = module.BATCHED_ORDER
    for order in orders:
        factors = np.random.default_rng(0).standard_normal((count, order, 4 * order)).view(complex)
        matrices = gpu.to_device(factors @ module.dagger(factors))
        for routine in (gpu.eigh, gpu.inverse_cholesky):  # whose checks wait for the device
            times = []
            for module.BATCHED_ORDER in (order, 0):
                times.append(1e3 * best_time(partial(routine, matrices), 2))
            work = f"`{routine.__name__}` of {count} matrices of order {order}"
            print(f"{work} | {times[0]:.1f} ms as a batch, {times[1]:.1f} ms one by one", flush=True)
    module.BATCHED_ORDER = own


def crossing(gpu: module.Backend, cut_offs: tuple[float, ...]) -> None:
    atoms = [("Si", (0, 0, 0)), ("Si", (0.26, 0.25, 0.25))]
    system = System(lattice=5.13 * (1 - np.eye(3)), atoms=atoms, pseudopotentials="gth-lda")
    for e_cut in cut_offs:
        bases = [
            PlaneWaveBasis(system, n_bvk=4, e_cut=e_cut, backend=each) for each in (gpu, module.Backend())
        ]
        times = [
            best_time(partial(kohn_sham, basis, stability=False, tolerance=1e-3), repeats)
            for basis, repeats in zip(bases, (2, 1), strict=True)
        ]
        size = bases[0].k.count * bases[0].occupied * bases[0].fewest_waves
        print(
            f"A ground state of {size:.1e} coefficients | {times[1] / times[0]:.1f} times one core",
            flush=True,
        )


if __name__ == "__main__":
    small, gpu = sys.argv[1:] == ["small"], module.CupyBackend(0)
    with gpu.working():
        factorisations(gpu, *(((8, 40), 2) if small else ((16, 32, 48, 64, 128, 256), 64)))
    crossing(gpu, (2.0,) if small else (5.0, 15.0, 40.0))
