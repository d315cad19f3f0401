"""A hook of MkDocs that turns LaTeX into MathML, so that the site needs no script and no network."""

import html
import re
from importlib import metadata
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Without a font made for mathematics, browsers set subscripts on the line. ziamath ships STIX's.
_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"
_STYLE = """@font-face { font-family: Equations; src: url(equations.ttf); }
math { font-family: Equations, math; font-size: 1.15em; }
.equation { margin: 0.5em 0; padding: 0.5em 0; overflow: auto hidden; }
"""


def _typeset(match: re.Match[str]) -> str:
    latex = html.unescape(match[2]).replace(r"\mathrm", r"\text")  # or a lone letter would stay italic
    mathml = convert(latex, display="block" if match[1] == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):  # the converter passes these through in silence
        raise ValueError(f"cannot typeset {unknown[0]} in {match[2]}")
    return f'<div class="equation">{mathml}</div>' if match[1] == "div" else mathml


def on_files(files: Any, config: Any) -> Any:
    font = metadata.distribution("ziamath").locate_file(_FONT)
    files.append(File.generated(config, "assets/equations.ttf", abs_src_path=str(font)))
    files.append(File.generated(config, "assets/equations.css", content=_STYLE))
    config.extra_css.append("assets/equations.css")
    return files


def on_page_content(content: str, **_: Any) -> str:
    return _MARKED.sub(_typeset, content)
