"""The sections of a UPF file. Many files in use are not well-formed XML, so they are found by name."""

import re

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.text import numbers_in

_LONGEST_ROW = 16  # values


def sections(text: str, name: str) -> list[tuple[dict[str, str], str]]:
    """The attributes and the content of each element called `name`, which is a pattern.

    The element's own name is among its attributes, as "tag".
    """
    found = []
    for match in re.finditer(rf"<({name})((?:\s(?:[^>\"']|\"[^\"]*\"|'[^']*')*?)?)(/?)>", text):
        end = match.end() if match[3] else text.find(f"</{match[1]}", match.end())
        if end < 0:
            raise InputError(f"it is cut off in {match[1]}")
        pairs = re.findall(r"(\w+)\s*=\s*([\"'])(.*?)\2", match[2], re.DOTALL)
        attributes = {key.lower(): value.strip() for key, _, value in pairs}
        found.append((attributes | {"tag": match[1]}, text[match.end() : end]))
    return found


def section(text: str, name: str) -> tuple[dict[str, str], str]:
    """The first of that name."""
    if not (found := sections(text, name)):
        raise InputError(f"it has no {name}: it is cut off, or not a UPF file")
    return found[0]


def first_numbers(body: str, name: str, size: int | None, spare: int = 0) -> np.ndarray:
    """At most `spare` other words may follow them, so that a row that is doubled cannot shift the rest."""
    words = body.split()
    is_listed_twice = len(words) == 2 * (size or 0) > 2 * _LONGEST_ROW  # as in some converted files
    if size is not None and not size <= len(words) <= size + spare and not is_listed_twice:
        raise InputError(f"it is damaged: its {name} has {len(words)} values, and not {size}")
    return numbers_in(" ".join(words[:size]), name)


def table(text: str, name: str, size: int | None = None) -> np.ndarray:
    """The first `size` values of a section, which may state that it has more."""
    attributes, body = section(text, name)
    stated = int(attributes.get("size", size or 0))
    if size is not None and stated > size:
        return first_numbers(body, name, stated)[:size]
    return first_numbers(body, name, size or stated or None)


def is_true(flag: str) -> bool:
    return flag.strip(". ").lower().startswith("t")
