"""Run as a script on several ranks, it prints how K differs from one rank's, and the share of its memory."""

import json
import tracemalloc

import numpy as np
from crystals import lopsided, silicon
from mpi4py import MPI
from support import sheet

from sable_hpc.basis import settings
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.terms import exchange
from sable_hpc.terms.term import Electrons

# By name: the basis, the bands from which ranks share a k-point, and whether each pair serves both.
CASES = {
    "symmetric mesh": (lambda **keys: silicon(4, 2, **keys), 12, False),
    "half of a model's mesh": (lambda **keys: sheet((3, 3), **keys), 12, False),
    "mesh, two spins": (
        lambda **keys: lopsided((3, 2, 1), e_cut=3, system={"unpaired": 1}, **keys),
        12,
        False,
    ),
    "mesh, mutual": (lambda **keys: lopsided((5, 3, 1), e_cut=5, symmetry=False, **keys), 12, True),
    "one k-point": (lambda **keys: lopsided(1, e_cut=12, **keys), 1, False),
    "one k-point, mutual": (lambda **keys: lopsided(1, e_cut=12, **keys), 1, True),
    "one k-point, two spins": (lambda **keys: lopsided(1, e_cut=3, system={"unpaired": 1}, **keys), 1, True),
}


def exchanged(basis):
    """K on random orbitals, for all k; the energy; and the peak of the memory that this took."""
    draw, bands = np.random.default_rng(0), 24 if len(basis.k_fractional) == 1 else 6
    whole = draw.standard_normal((len(basis.k.whole), bands, 2 * basis.size)).view(complex) / basis.size**0.5
    rows, filled = basis.k.share(whole), basis.k.share(draw.random(whole.shape[:2]))
    orbitals = Orbitals.from_whole(basis, rows if basis.mask is None else rows * basis.mask[:, None])
    term = exchange.Exchange(basis)
    term.build(orbitals.first(1), filled[:, :1])(orbitals.first(1))  # which imports, and fills the caches
    tracemalloc.start()
    part = term.evaluate(Electrons(orbitals, filled, None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return basis.k.gather(part.applied.whole()), part.energy, basis.comm.max(peak)


def compared(name):
    basis, settings.LARGE_BLOCK, is_mutual = CASES[name]
    exchange.pays = lambda *_: is_mutual
    shared = exchanged(basis(backend="numpy", comm=MPI.COMM_WORLD))
    if MPI.COMM_WORLD.rank:
        return None
    alone = exchanged(basis(backend="numpy"))
    apart = np.abs(shared[0] - alone[0]).max() / np.abs(alone[0]).max() + abs(shared[1] / alone[1] - 1)
    return apart, shared[2] / alone[2]


if __name__ == "__main__":
    found = {name: compared(name) for name in CASES}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
