"""The part of the benchmark that shares Hartree-Fock among ranks."""

from dataclasses import replace

from sable_hpc.benchmark.espresso import displaced_silicon, two_atoms
from sable_hpc.benchmark.measure import Rows, Setting

_CELLS = {
    "silicon on a 4³ mesh": two_atoms("Si Si", 10.26, 0.25, 8, 4, shift=False),
    "16 displaced silicon atoms at Γ": replace(displaced_silicon(2), mesh=(1, 1, 1)),
}


def exchange_ranks(setting: Setting) -> Rows:
    for name, crystal in _CELLS.items():
        case = setting.case(crystal.case())
        for ranks in setting.ranks:
            rounds = [[setting.probe("exchange", case, ranks=each) for each in (1, ranks)] for _ in range(3)]
            alone, shared = sorted(rounds, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[1]
            each, one = (f"{cost['seconds']:.1f} s, {cost['megabytes']:.0f} MB" for cost in (shared, alone))
            yield (
                f"Hartree-Fock of {name}, {alone['iterations']} iterations on {ranks} ranks",
                f"{alone['seconds'] / shared['seconds']:.2f} times as fast: {each} per rank, against {one}",
            )
