"""The finished pieces of a long calculation, by name, so that one that was stopped goes on from them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")


class Ledger:
    """`report` is called after each new piece, with the share of its sum that is done."""

    def __init__(
        self, entries: Mapping[str, np.ndarray] | None = None, report: Callable[[float], None] | None = None
    ) -> None:
        self.entries, self.report = dict(entries or {}), report or (lambda share: None)

    def once(self, name: str, work: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in self.entries:
            self.entries[name] = work()
            self.entries.pop(f"{name} so far", None)
        return self.entries[name]

    def total(self, name: str, work: Callable[[Item], np.ndarray], items: Sequence[Item]) -> np.ndarray:
        """The sum of `work` over the items, for the piece `name`."""
        key = f"{name} so far"
        known: Any = self.entries.get(key, np.zeros(2))
        for done in range(int(known[0]), len(items)):
            known = self.entries[key] = np.r_[done + 1, known[1:] + work(items[done])]
            self.report((done + 1) / len(items))
        return known[1:]
