"""QMCPACK's density: the blocks of its `stat.h5` files, or the XSF files that its tool qdens makes."""

import math
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.fields import monte_carlo
from sable_hpc.io.fields.qmcpack_input import Histogram, read_input
from sable_hpc.io.text import numbers_in, read_text
from sable_hpc.model.samples import Samples

_MAX_VALUES = 2**28  # of one spin of one twist
_LONGEST_WAVES = 60  # by which equilibrium is judged, as they settle last
_TWIST = re.compile(r"(?<![a-z])(g|tw|twist|twistnum_?)(\d+)(?=\.)")


def is_statistics(path: Path) -> bool:
    return path.name.endswith(".stat.h5")


def files_of(path: Path) -> list[Path]:
    """The file; and with a `stat.h5`, those of its series that differ only in the number of their twist."""
    if not is_statistics(path):
        return [path]
    pattern = _TWIST.sub(r"\1", path.name)
    return sorted(
        {path, *(each for each in path.parent.glob("*.stat.h5") if _TWIST.sub(r"\1", each.name) == pattern)}
    )


def _blocks(path: Path, histogram: Histogram) -> tuple[np.ndarray, np.ndarray | None]:
    """Electrons per bin, as (block, spin, n_1, n_2, n_3); and the energy of each block."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            group = file.get(histogram.name) or file["SpinDensity"]
            stored = [group[f"{spin}/value"] for spin in "ud" if spin in group]
            if max(each.size for each in stored) > _MAX_VALUES:
                raise InputError(f"its density has over {_MAX_VALUES:,} values: average them with qdens")
            if stored[0].size != len(stored[0]) * math.prod(histogram.shape):
                raise InputError(f"its bins are not the {histogram.shape} of the input XML beside it")
            spins = [each[()].reshape(-1, *histogram.shape).astype(float) for each in stored]
            energy = file["LocalEnergy/value"][()].reshape(-1, 1) if "LocalEnergy/value" in file else None
            blocks = np.stack([*spins, 0 * spins[0]][:2], axis=1)
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is cut off or damaged, or holds no SpinDensity ({error})") from None
    if not len(blocks) or not np.isfinite(blocks).all():
        raise InputError(f"{path} holds no blocks, or values that are not finite")
    return blocks, energy


def _warm_up(series: np.ndarray) -> int:
    """The blocks to drop from a series (block, quantity) for the least error of its mean (White's MSER)."""
    errors = [
        series[first:].var(axis=0).sum() / (len(series) - first) for first in range(len(series) // 2 + 1)
    ]
    return int(np.argmin(errors)) if max(errors) > 1e-24 * np.abs(series).max() ** 2 else 0


def _in_equilibrium(blocks: np.ndarray, energy: np.ndarray | None, histogram: Histogram) -> np.ndarray:
    m = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in histogram.shape), indexing="ij"), axis=-1)
    order = np.argsort(np.linalg.norm(m @ histogram.cell.reciprocal, axis=-1).ravel())
    cells = round(histogram.cell.volume / histogram.primitive.volume) or 1
    waves = np.array(
        [np.fft.fftn(each.sum(axis=0)).ravel()[order[: _LONGEST_WAVES * cells]] for each in blocks]
    )
    series = [waves] if energy is None or len(energy) != len(blocks) else [waves, energy]
    return blocks[max(map(_warm_up, series)) :] if len(blocks) > 3 else blocks


def _weight(path: Path) -> float:
    """Nexus writes each twist's weight first in a file of its own."""
    info = path.with_name(re.sub(r"\.s\d+\.stat\.h5$", ".twist_info.dat", path.name))
    if info == path or not info.exists():
        return 1.0
    if not (words := read_text(info).split()) or (weight := numbers_in(words[0], info.name)[0]) <= 0:
        raise InputError(f"{info} does not start with the twist's weight")
    return float(weight)


def read_qmcpack(path: Path) -> Samples:
    """The mean over blocks and twists. Long runs of blocks are nearly independent, and so give its errors."""
    histogram, paths = read_input(path), files_of(path)
    weights = np.array([_weight(each) for each in paths])
    mean = np.zeros((2, *histogram.shape))
    deviations = np.zeros((monte_carlo.DRAWS, *histogram.shape))
    dropped = counted = 0
    for place, (each, weight) in enumerate(zip(paths, weights / weights.sum(), strict=True)):
        every, energy = _blocks(each, histogram)
        blocks = (
            _in_equilibrium(every, energy, histogram) * weight * math.prod(histogram.shape) / histogram.volume
        )
        runs = np.array(
            [
                run.mean(axis=0).sum(axis=0)
                for run in np.array_split(blocks, min(len(blocks), len(deviations)))
            ]
        )
        own = np.resize((runs - runs.mean(axis=0)) / math.sqrt(max(1, len(runs) - 1)), deviations.shape)
        deviations += np.roll(own, place, axis=0)
        mean += blocks.mean(axis=0)
        dropped += len(every) - len(blocks)
        counted += len(every)
    notes = [f"{dropped} of {counted} blocks were dropped, as before equilibrium"]
    if len(paths) > 1:
        notes.append(
            f"{len(paths)} twists were averaged, with {'their' if np.ptp(weights) else 'equal'} weights"
        )
    centre = histogram.corner + (0.5 / np.array(histogram.shape)) @ histogram.cell.vectors
    spin = monte_carlo.magnetisation_if_real(mean[0], mean[1], histogram.cell)
    samples = Samples(mean.sum(axis=0), histogram.cell, centre, tuple(notes), histogram.atoms, spin)
    noisy = np.abs(deviations).max() > 1e-12 * mean.max()
    samples = monte_carlo.from_histogram(monte_carlo.with_deviations(samples, deviations if noisy else None))
    if histogram.volume > 1.5 * histogram.primitive.volume:  # the atoms repeat, even if the bins do not
        return monte_carlo.folded(samples, histogram.primitive)
    return samples


def is_from_qdens(path: Path, samples: Samples) -> bool:
    """Whether an XSF file's values are electrons per bin, by its name or by its origin in a bin's centre."""
    centre = (0.5 / np.array(samples.values.shape)) @ samples.cell.vectors
    total = float(samples.values.sum())
    counts = total > 0.5 and abs(total - round(total)) < 1e-3 * total
    named = re.search(r"\.s\d+\.\w*density\w*_[udq]", path.name, re.IGNORECASE) is not None
    return named or (counts and bool(np.allclose(samples.origin, centre, atol=1e-4)))


def from_qdens(path: Path, samples: Samples, upper: Samples | None) -> Samples:
    """`upper` is the file of the mean plus one standard error."""
    if re.search(r"[+-]err\.", path.name):
        raise InputError("it holds qdens's mean plus or less one error: give the file without +err or -err")
    per_bin = samples.values.size / samples.cell.volume
    same = upper is not None and upper.values.shape == samples.values.shape
    errors = per_bin * np.abs(upper.values - samples.values) if upper is not None and same else None
    return monte_carlo.from_histogram(replace(samples, values=per_bin * samples.values, errors=errors))
