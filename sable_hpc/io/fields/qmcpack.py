"""QMCPACK's density: the blocks of its `stat.h5` files, or the grids that its tool qdens makes."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.errors import InputError, finite_array
from sable_hpc.io.fields import monte_carlo
from sable_hpc.io.fields.qmcpack_input import Histogram, read_input
from sable_hpc.io.fields.qmcpack_run import Twists, stands_for_stars
from sable_hpc.io.text import check_room, is_packed, unpacked
from sable_hpc.model.samples import Samples, frequencies

_LONGEST_WAVES = 60  # by which equilibrium is judged, as they settle last
_BYTES_PER_BIN = 500  # of the means, the draws and their transforms; the blocks are read one by one


@dataclass(frozen=True)
class _Blocks:
    """Of an open `stat.h5`."""

    path: Path
    spins: list[Any]  # datasets (block, bin)
    shape: tuple[int, ...]
    energies: np.ndarray | None
    magnetisation: Any  # a dataset (block, bin and axis), if the run has spinors and measures it

    def __len__(self) -> int:
        return len(self.spins[0])

    def __getitem__(self, block: int) -> np.ndarray:
        """Electrons per bin, as (spin, n_1, n_2, n_3)."""
        values = np.zeros((2, *self.shape))
        values[: len(self.spins)] = [each[block].reshape(self.shape) for each in self.spins]
        if not np.isfinite(values).all():
            raise InputError(f"{self.path} holds values that are not finite, in block {block}")
        return values


@contextmanager
def _opened(path: Path, histogram: Histogram) -> Iterator[_Blocks]:
    try:
        with (
            io.BytesIO(unpacked(path)) if is_packed(path) else path.open("rb") as stream,
            h5py.File(stream) as file,
        ):
            group = file.get(histogram.name) or file["SpinDensity"]
            spins = [group[f"{spin}/value"] for spin in "ud" if spin in group]
            if not len(spins[0]) or len(spins[-1]) != len(spins[0]):
                raise InputError(f"{path} holds no blocks, or not as many of one spin as of the other")
            if spins[0].size != len(spins[0]) * math.prod(histogram.shape):
                raise InputError(
                    f"{path} has {spins[0].size // len(spins[0]):,} bins, not the {histogram.shape} of "
                    f"{histogram.source.name}"
                )
            energies = file["LocalEnergy/value"][()].reshape(-1, 1) if "LocalEnergy/value" in file else None
            vector = None
            if (name := histogram.magnetisation_name) is not None:
                # The group has the estimator's name from version 4.2 on, and before that its type's.
                if (measured := file.get(name) or file.get("MagnetizationDensity")) is None:
                    raise InputError(f"{path} lacks the estimator {name!r} of {histogram.source.name}")
                vector = measured["value"]
            yield _Blocks(path, spins, histogram.shape, energies, vector)
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is cut off or damaged, or holds no SpinDensity ({error})") from None


def _warm_up(series: np.ndarray) -> int:
    """The blocks to drop from a series (block, quantity) for the least error of its mean.

    This is MSER, of White, Simulation 69, 323 (1997).
    """
    backwards = (series - series[-1])[::-1]
    counts = np.arange(1, len(series) + 1)[:, None]
    variances = (
        np.cumsum(np.abs(backwards) ** 2, axis=0) / counts - np.abs(backwards.cumsum(axis=0) / counts) ** 2
    )
    errors = (variances / counts).sum(axis=1)[::-1][: len(series) // 2 + 1]
    return int(errors.argmin()) if errors.max() > 1e-24 * np.abs(series).max() ** 2 else 0


def _first_in_equilibrium(blocks: _Blocks, histogram: Histogram) -> int:
    if len(blocks) <= 3:
        return 0
    m = frequencies(histogram.shape)
    cells = round(histogram.cell.volume / histogram.primitive.volume) or 1
    lengths = np.linalg.norm(m @ histogram.cell.reciprocal, axis=-1).ravel()
    longest = np.argsort(lengths)[: _LONGEST_WAVES * cells]
    series = [
        np.array([np.fft.fftn(blocks[each].sum(axis=0)).ravel()[longest] for each in range(len(blocks))])
    ]
    if blocks.energies is not None and len(blocks.energies) == len(blocks):
        series.append(blocks.energies)
    return max(map(_warm_up, series))


def _mean_and_runs(blocks: _Blocks, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each spin, from the `first` block on; and of the total, over each of a few long runs of blocks."""
    kept = np.arange(first, len(blocks))
    total, runs = np.zeros((2, *blocks.shape)), []
    for run in np.array_split(kept, min(len(kept), monte_carlo.DRAWS)):
        summed = sum((blocks[each] for each in run), np.zeros_like(total))
        total += summed
        runs.append(summed.sum(axis=0) / len(run))
    return total / len(kept), np.array(runs)


def _mean_magnetisation(blocks: _Blocks, first: int) -> np.ndarray | float:
    """Per bin, as (axis, n_1, n_2, n_3)."""
    if blocks.magnetisation is None:
        return 0.0
    total = sum(blocks.magnetisation[each].reshape(*blocks.shape, 3) for each in range(first, len(blocks)))
    return np.moveaxis(finite_array("MagnetizationDensity", total), -1, 0) / (len(blocks) - first)


def _common_input(paths: list[Path]) -> Histogram:
    first, *others = map(read_input, paths)
    for path, other in zip(paths[1:], others, strict=True):
        if not first.matches(other):
            raise InputError(
                f"{path.name} is no twist of the same run as {paths[0].name}: {other.source.name} and "
                f"{first.source.name} differ in the cell, the atoms or the grid"
            )
    return first


def read_qmcpack(path: Path) -> Samples:
    """The mean over blocks and twists. Long runs of blocks are nearly independent, and so give its errors."""
    twists = Twists.of(path)
    histogram = _common_input(twists.paths)
    check_room(path, _BYTES_PER_BIN * math.prod(histogram.shape))
    per_bin = math.prod(histogram.shape) / histogram.volume
    mean = np.zeros((2, *histogram.shape))
    deviations = np.zeros((monte_carlo.DRAWS, *histogram.shape))
    vector = np.zeros((3, *histogram.shape))
    dropped = counted = 0
    for place, (each, weight) in enumerate(zip(twists.paths, twists.weights, strict=True)):
        with _opened(each, histogram) as blocks:
            first = _first_in_equilibrium(blocks, histogram)
            own_mean, runs = _mean_and_runs(blocks, first)
            vector += weight * per_bin * _mean_magnetisation(blocks, first)
            counted += len(blocks)
        dropped += first
        mean += weight * per_bin * own_mean
        scatter = (runs - runs.mean(axis=0)) * (weight * per_bin / math.sqrt(max(1, len(runs) - 1)))
        deviations += np.roll(np.resize(scatter, deviations.shape), place, axis=0)
    notes = (
        f"the cell, the atoms and the grid were read from {histogram.source.name}",
        f"{dropped} of {counted} blocks were dropped, as before equilibrium",
        *twists.notes,
        *histogram.notes,
    )
    centre = histogram.corner + (0.5 / np.array(histogram.shape)) @ histogram.cell.vectors
    spin = (
        None if histogram.has_spinors else monte_carlo.magnetisation_if_real(mean[0], mean[1], histogram.cell)
    )
    samples = Samples(mean.sum(axis=0), histogram.cell, centre, notes, histogram.atoms, spin)
    samples = replace(
        samples,
        needs_symmetrising=stands_for_stars(path),
        has_spinors=histogram.has_spinors,
        failed_premises=(*histogram.failed_premises, *histogram.boundaries.failed_premises(samples)),
        magnetisation_vector=monte_carlo.vector_if_real(vector, samples.values, histogram.cell),
    )
    if samples.needs_symmetrising and samples.magnetisation_vector is not None:
        raise InputError(
            "symmetry has reduced its twists, and a non-collinear magnetisation does not tell by which "
            "operations: run all the twists"
        )
    noisy = np.abs(deviations).max() > 1e-12 * mean.max()
    samples = monte_carlo.from_histogram(monte_carlo.with_deviations(samples, deviations if noisy else None))
    if histogram.volume > 1.5 * histogram.primitive.volume:  # the atoms repeat, even if the bins do not
        return monte_carlo.folded(samples, histogram.primitive)
    return samples


def _counts(samples: Samples, kind: str) -> np.ndarray:
    """The numbers as the file has them. A CHGCAR's have been divided by the volume, as VASP's must be."""
    return samples.values * (samples.cell.volume if kind == "vasp" else 1.0)


def _centre_of_first_bin(samples: Samples) -> np.ndarray:
    return (0.5 / np.array(samples.values.shape)) @ samples.cell.vectors


def is_from_qdens(path: Path, samples: Samples, kind: str) -> bool:
    """Whether a file's values are electrons per bin: by its name, or by their sum and one more sign."""
    if re.search(r"\.s\d+\.\w*density\w*_[udq]", path.name, re.IGNORECASE):
        return True
    total = float(_counts(samples, kind).sum())
    if total < 0.5 or abs(total - round(total)) > 1e-3 * total:
        return False
    if kind == "vasp":  # which has no origin; as VASP's, it would hold next to nothing
        return samples.integral < 0.5
    return bool(np.allclose(samples.origin, _centre_of_first_bin(samples), atol=1e-4))


def from_qdens(path: Path, samples: Samples, upper: Samples | None, kind: str) -> Samples:
    """`upper` is the file of the mean plus one standard error."""
    if re.search(r"[+-]err\.", path.name):
        raise InputError("it holds qdens's mean plus or less one error: give the file without +err or -err")
    per_bin = samples.values.size / samples.cell.volume
    counts, errors = _counts(samples, kind), None
    if upper is not None and upper.values.shape == counts.shape:
        errors = per_bin * np.abs(_counts(upper, kind) - counts)
    if kind == "vasp":  # nothing that is said of VASP's densities holds for this one
        samples = replace(samples, origin=_centre_of_first_bin(samples), notes=())
    means = replace(
        samples, values=per_bin * counts, errors=errors, needs_symmetrising=stands_for_stars(path)
    )
    return monte_carlo.from_histogram(means)
