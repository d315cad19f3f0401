"""Plain symbols in labels, set as mathematics when a figure is drawn. The CSV files keep the plain ones."""

import re

_SUBSCRIPTED = re.compile(r"(?<![A-Za-z])([vbfρWFE])_(xc|ext|ref|emb|VBM|[xcsFHλ])(?![A-Za-z_])")
_LETTERS = {"ρ": r"\rho", "λ": r"\lambda"}


def typeset(text: str) -> str:
    """Users' text, such as an atom's label, stays text: its own dollar signs are escaped."""

    def symbol(match: re.Match[str]) -> str:
        index = _LETTERS.get(match[2], rf"\mathrm{{{match[2]}}}")
        return f"${_LETTERS.get(match[1], match[1])}_{{{index}}}$"

    return _SUBSCRIPTED.sub(symbol, text.replace("$", r"\$")).replace("ρᵋ", r"$\rho^\varepsilon$")
