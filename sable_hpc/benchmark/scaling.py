"""An estimate of the efficiency on a cluster, from the work and the traffic that are counted on a few ranks.

Each place in the code is counted by itself. Whether its count falls with the ranks says if it is shared, and
two sizes of cell give the power of the atoms by which it grows.
"""

import math
from dataclasses import dataclass

from sable_hpc.benchmark.espresso import silicon_cube
from sable_hpc.benchmark.measure import Rows, Setting, Unavailable
from sable_hpc.benchmark.probes import STANDIN
from sable_hpc.benchmark.solids import calculated

Counts = dict[str, float]  # by the place in the code, for one iteration on one rank

_RANKS = (1, 2, 4, 8)
_GROWTH = 8  # of the atoms, from the small cell to the counted one, and from that to the estimate's
_CLUSTER = 256  # ranks
_NETWORKS = (1e9, 10e9)  # bytes per second
_LATENCY = 30e-6  # seconds, of a collective


@dataclass(frozen=True)
class Split:
    """For the whole team, what its ranks divide; and for one rank, what all of them repeat."""

    shared: float
    repeated: float


def repeated_places(few: Counts, many: Counts) -> set[str]:
    """Those whose count does not halve, from some ranks to four times as many or more."""
    return {place for place, count in many.items() if count > 0.5 * few.get(place, 0.0)}


def split(counts: Counts, repeated: set[str], ranks: int) -> Split:
    own = sum(count for place, count in counts.items() if place in repeated)
    return Split(ranks * (sum(counts.values()) - own), own)


def grown(small: Counts, large: Counts) -> Counts:
    """To a cell that is larger by the same factor again. No work grows faster than the cube of the atoms."""

    def power(place: str) -> int:
        if not small.get(place) or not large[place]:
            return 2
        return min(3, max(0, round(math.log(large[place] / small[place], _GROWTH))))

    return {place: count * _GROWTH ** power(place) for place, count in large.items()}


def require_standin() -> None:
    if not STANDIN.exists():
        raise Unavailable("it needs a checkout, whose tests have the stand-in device")


def scaling(setting: Setting) -> Rows:
    require_standin()
    most = _RANKS[-1]
    small = setting.probe("work", calculated(setting, silicon_cube(1, 1, e_cut=8))[0], ranks=most)
    save = calculated(setting, silicon_cube(2, 1, e_cut=8))[0]
    found = {ranks: setting.probe("work", save, ranks=ranks) for ranks in _RANKS}
    repeated = {key: repeated_places(found[2][key], found[most][key]) for key in ("work", "sent")}
    for ranks, each in found.items():
        work = sum(each["work"].values())
        same = sum(count for place, count in each["work"].items() if place in repeated["work"])
        measured = (
            f"{work:.2f} s of work, of which every rank repeats {same:.2f} s; "
            f"{sum(each['sent'].values()) / 1e6:.0f} MB in {each['messages']:.0f} collectives"
        )
        yield f"64 atoms on {ranks} rank(s), for one rank and iteration", measured

    work, sent = (split(grown(small[key], found[most][key]), repeated[key], most) for key in repeated)
    shared = work.shared / _CLUSTER
    traffic = sent.shared / _CLUSTER + 2 * sent.repeated  # a sum goes there and back
    for rate in _NETWORKS:
        waiting = traffic / rate + found[most]["messages"] * _LATENCY
        efficiency = (work.shared + work.repeated) / _CLUSTER / (shared + work.repeated + waiting)
        measured = (
            f"{efficiency:.0%}: an iteration has {shared:.1f} s of shared work, {work.repeated:.1f} s of "
            f"repeated work and {waiting:.1f} s of traffic"
        )
        yield (
            f"Estimate, not a measurement: 512 atoms on {_CLUSTER} ranks, at {rate / 1e9:.0f} GB/s",
            measured,
        )
