"""The files that belong to one run of QMCPACK: its twists, and their weights.

QMCPACK names its output ID.sSERIES.stat.h5, and puts .gGROUP after the ID when one job holds several twists.
Nexus writes ID.gGROUP.twist_info.dat for each, and qdens names their mean ID.avg.sSERIES.stat.h5.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.text import numbers_in, plain_name, read_text

# The others are names that people give to twists which they run as separate jobs.
_TWIST = re.compile(r"(?<=[._-])(g(?=\d{3})|tw|twist|twistnum_?)(\d+)(?=\.)", re.IGNORECASE)
_SERIES = re.compile(r"\.s(\d+)\.", re.IGNORECASE)


def is_statistics(path: Path) -> bool:
    return plain_name(path).endswith(".stat.h5")


def twist_of(path: Path) -> int | None:
    found = _TWIST.search(path.name)
    return None if found is None else int(found[2])


def series_of(path: Path) -> int | None:
    found = _SERIES.search(path.name)
    return None if found is None else int(found[1])


def project_ids(path: Path) -> tuple[str, str]:
    """The project's id if this twist ran as a job of its own, and if it ran in one job with the others."""
    whole = _SERIES.split(path.name)[0].removesuffix(".avg")
    return whole, re.sub(r"\.g\d{3,}$", "", whole)


def _by_twist(path: Path, ending: str) -> dict[int, Path]:
    """The files beside `path` whose names are the same up to the twist's number, and then end so."""
    start = _TWIST.search(path.name)
    stem = f"{project_ids(path)[0]}.g" if start is None else path.name[: start.start(2)]
    pattern = re.compile(rf"{re.escape(stem)}(\d+){ending}(\.gz|\.bz2|\.xz)?", re.IGNORECASE)
    # Of a file and its packed copy, the plain one comes last, and is kept.
    matches = ((pattern.fullmatch(each.name), each) for each in sorted(path.parent.glob("*"), reverse=True))
    return {int(match[1]): each for match, each in matches if match}


def _weight_files(path: Path) -> dict[int, Path]:
    return _by_twist(path, r"\.twist_info\.dat")


def files_of(path: Path) -> list[Path]:
    """The file; and with a `stat.h5`, those of its series that differ only in the number of their twist."""
    if not is_statistics(path) or (twist := _TWIST.search(path.name)) is None:
        return [path]
    ending = re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name[twist.end() :])
    found = _by_twist(path, re.escape(ending)) | {int(twist[2]): path}
    return [found[number] for number in sorted(found)]


def _weight(path: Path) -> float:
    """Nexus writes it first, before the twist's k."""
    words = read_text(path).split()
    if not words or (weight := numbers_in(words[0], f"weight in {path.name}")[0]) <= 0:
        raise InputError(f"{path} does not start with the twist's weight")
    return float(weight)


def stands_for_stars(path: Path) -> bool:
    """Whether the weights beside a file show that each twist stands for its images under symmetry."""
    if twist_of(path) is None and ".avg." not in path.name:
        return False
    weights = [_weight(each) for each in _weight_files(path).values()]
    return bool(weights) and (np.ptp(weights) > 0 or weights[0] > 1)


@dataclass(frozen=True)
class Twists:
    paths: list[Path]
    weights: np.ndarray  # with sum 1
    notes: list[str]

    @classmethod
    def of(cls, path: Path) -> "Twists":
        """Each twist that a file of the run tells of must be there; and every weight, or none."""
        if (own := _TWIST.search(path.name)) is None:
            return cls([path], np.ones(1), [])
        paths = {twist_of(each) or 0: each for each in files_of(path)}
        weight_files = _weight_files(path)
        witnesses = _by_twist(path, r"\..*(xml|scalar\.dat|qmc)") | weight_files
        first = 0 if own[1].lower() == "g" else min(paths)

        def name(number: int) -> str:
            return f"{path.name[: own.start(2)]}{number:0{len(own[2])}d}"

        for number in sorted({*range(first, max(paths)), *witnesses} - paths.keys()):
            evidence = witnesses.get(number, paths[max(paths)]).name
            raise InputError(
                f"{name(number)}{path.name[own.end() :]} is missing, though {evidence} shows that the run "
                "has this twist: put it beside the others"
            )
        for number in sorted(paths.keys() - weight_files.keys()) if weight_files else ():
            raise InputError(
                f"{name(number)}.twist_info.dat is missing, though the other twists have their weights: put "
                "it beside them"
            )
        weights = np.array([_weight(weight_files[number]) if weight_files else 1.0 for number in paths])
        members = list(paths.values())
        source = "the weights in their twist_info.dat" if weight_files else "equal weights, as none is given"
        note = f"{len(members)} twists, {members[0].name} to {members[-1].name}, were averaged with {source}"
        return cls(members, weights / weights.sum(), [note] * (len(members) > 1))
