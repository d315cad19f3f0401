"""External potentials. Each gives its Fourier coefficients v_G at any reciprocal lattice vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from sable_hpc.errors import InputError, choice, finite_array, number
from sable_hpc.model.interaction import Interaction
from sable_hpc.model.lattice import Lattice

Point = float | Sequence[float]


class Host(Protocol):
    """What a potential needs to know of the system that it is in."""

    cell: Lattice
    interaction: Interaction


class Potential(ABC):
    @abstractmethod
    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        """v_G, of shape (n,), at G = m · (b1, b2, b3) for integer m of shape (n, d)."""


def _centred(system: Host, m: np.ndarray, center: Point) -> tuple[np.ndarray, np.ndarray]:
    """G, and the factor exp(-iG·center) / Ω that turns a transform into coefficients."""
    g = m @ system.cell.reciprocal
    return g, np.exp(-1j * g @ system.cell.point("center", center)) / system.cell.volume


@dataclass(frozen=True)
class Fourier(Potential):
    """The potential Σ cos·cos(G·r) + sin·sin(G·r), with G = m · (b1, b2, b3).

    Args:
        terms: Such as {"m": 1, "cos": -2.0, "sin": 0.7}, in hartree. Past one dimension m has d integers.
    """

    terms: Sequence[Mapping[str, Any]]

    def __post_init__(self) -> None:
        for term in self.terms:
            if not isinstance(term, Mapping) or "m" not in term:
                raise InputError(f"each of terms must be a mapping with the key m, not {term!r}")
            for key, value in term.items():
                if choice("a key of terms", key, ("m", "cos", "sin")) != "m":
                    number(key, value)
                elif (finite_array("m", value) % 1).any():
                    raise InputError(f"m must hold whole numbers, not {value}")

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        result = np.zeros(len(m), dtype=complex)
        for term in self.terms:
            index = system.cell.point("m", term["m"])
            half = complex(term.get("cos", 0.0), -term.get("sin", 0.0)) / 2
            result += half * (m == index).all(axis=1) + half.conjugate() * (m == -index).all(axis=1)
        return result

    def outside(self, m: np.ndarray) -> list[Any]:
        """The wave vectors of the terms that are not among `m`."""
        return [term["m"] for term in self.terms if not (m == np.atleast_1d(term["m"])).all(axis=1).any()]


@dataclass(frozen=True, kw_only=True)
class Gaussian(Potential):
    """The potential -depth · exp(-|r - center|² / (2 width²)), with all periodic images.

    Args:
        center: Cartesian, (d,), in bohr.
        depth: In hartree.
        width: In bohr.
    """

    center: Point
    depth: float
    width: float

    def __post_init__(self) -> None:
        number("depth", self.depth)
        number("width", self.width, above=0)

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        g, phase = _centred(system, m, self.center)
        integral = (np.sqrt(2 * np.pi) * self.width) ** system.cell.dimension
        return -self.depth * integral * np.exp(-0.5 * self.width**2 * (g**2).sum(axis=1)) * phase


@dataclass(frozen=True, kw_only=True)
class Nucleus(Potential):
    """The potential -charge · w(r - center) of the system's interaction w, with all periodic images.

    Args:
        center: Cartesian, (d,), in bohr.
        charge: In units of the elementary charge.
    """

    center: Point
    charge: float

    def __post_init__(self) -> None:
        number("charge", self.charge)

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        g, phase = _centred(system, m, self.center)
        return -self.charge * system.interaction((g**2).sum(axis=1)) * phase


@dataclass(frozen=True, kw_only=True)
class SquareWell(Potential):
    """The potential -depth inside a box, with all periodic images.

    Args:
        center: Cartesian, (d,), in bohr.
        depth: In hartree.
        width: The box's full width in bohr: one number, or one per Cartesian axis.
    """

    center: Point
    depth: float
    width: Point

    def __post_init__(self) -> None:
        number("depth", self.depth)
        for side in finite_array("width", self.width).ravel():
            number("width", side, above=0)

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        g, phase = _centred(system, m, self.center)
        sides = [self.width] * system.cell.dimension if np.ndim(self.width) == 0 else self.width
        width = system.cell.point("width", sides)
        return -self.depth * (width * np.sinc(g * width / (2 * np.pi))).prod(axis=1) * phase


@dataclass(frozen=True)
class FunctionOfPosition(Potential):
    """v(x), v(x, y) or v(x, y, z), sampled over the cell Σ t_i a_i with 0 ≤ t_i < 1."""

    function: Callable[..., Any]
    name: str = "potential"

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        # Oversample, so that a kink or a step folds back as little as it can.
        reach = 2 * np.abs(m).max(axis=0) + 1
        factor = int(np.clip((2**18 / reach.prod()) ** (1 / system.cell.dimension), 2, 256))
        shape = tuple(int(n) for n in factor * reach)
        axes = np.moveaxis(system.cell.grid(shape), -1, 0)
        try:
            values = np.broadcast_to(self.function(*axes), shape)
        except (TypeError, ValueError):  # written for one point at a time
            try:
                values = np.vectorize(self.function, otypes=[float])(*axes)
            except TypeError as error:
                raise InputError(
                    f"{self.name} must take {system.cell.dimension} coordinate(s) "
                    f"and return a number: {error}"
                ) from error
        return np.fft.fftn(finite_array(self.name, values), norm="forward")[tuple(m.T)]


@dataclass(frozen=True, eq=False)
class Tabulated(Potential):
    """Coefficients given one by one, as a result file stores them; all others are zero."""

    m: np.ndarray
    values: np.ndarray

    def coefficients(self, system: Host, m: np.ndarray) -> np.ndarray:
        return lookup(self.m, self.values, m)


@runtime_checkable
class Series(Protocol):
    """A field of the layers above, such as a result's `v_s`."""

    space: Any
    coefficients: np.ndarray


def tabulated(field: Series, cell: Lattice) -> Tabulated:
    if not cell.matches(field.space.cell, 1e-6):
        theirs, ours = field.space.cell.vectors.tolist(), cell.vectors.tolist()
        raise InputError(f"the field's lattice {theirs} is not the system's {ours}")
    finite_array("the field", np.abs(field.coefficients))
    return Tabulated(field.space.m, field.coefficients)


def lookup(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values`, given at the indices `known` (n, d), at the indices `wanted`; zero where unknown."""
    reach = np.maximum(np.abs(known).max(axis=0), np.abs(wanted).max(axis=0))
    table = np.zeros(2 * reach + 1, dtype=complex)
    table[tuple(known.T)] = values
    return table[tuple(wanted.T)]
