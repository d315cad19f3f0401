"""The one page that shows every finished study's figures and claims."""

from html import escape
from typing import Any

from sable_hpc.version import __version__

VERDICTS = {True: "holds", False: "FAILS", None: "not tested"}
_STYLE = """body { font: 15px/1.45 sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #ccc; padding: .3em .6em; text-align: left }
img { max-width: 100%; max-height: 38em } .FAILS, .warning { color: #b34700; font-weight: bold }"""
_INTRODUCTION = f"""<h1>The studies of arXiv:2510.24330, recomputed</h1>
<p>After Bohle, Lotfigolian, Laestadius and Tellgren, computed by sable_hpc {__version__}.
<b>The paper's external potentials are not published, so these are stand-ins</b>,
tuned to none of its numbers.
A claim that fails here fails for the stand-in. Edit a file in <code>cases/</code> and run the same command to
change a study.</p>"""


def _claim_row(name: str, claim: dict[str, Any]) -> str:
    verdict = VERDICTS[claim["holds"]]
    cells = "".join(f"<td>{escape(claim[key])}</td>" for key in ("statement", "test", "computed"))
    return f'<tr><td><a href="#{name}">{name}</a></td>{cells}<td class="{verdict}">{verdict}</td></tr>'


def _section(name: str, study: dict[str, Any]) -> str:
    lines = [f'<h2 id="{name}">{escape(study["title"])}</h2>']
    if not study["converged"]:
        lines.append('<p class="warning">Some runs are NOT CONVERGED, and are left out of the figures.</p>')
    for figure, caption in study["figures"].items():
        stem, text = escape(f"{name}/{figure}"), escape(caption)
        links = f'<a href="{stem}.pdf">PDF</a>, <a href="{stem}.csv">data</a>'
        lines.append(
            f'<figure><img src="{stem}.png" alt="{text}"><figcaption>{text} {links}</figcaption></figure>'
        )
    if study["notes"]:
        items = "".join(f"<li>{escape(note)}</li>" for note in study["notes"])
        lines.append(f"<details open><summary>Warnings of the solvers</summary><ul>{items}</ul></details>")
    return "\n".join(lines)


def page(studies: dict[str, dict[str, Any]]) -> str:
    heads = "".join(f"<th>{head}</th>" for head in ("Study", "Claim", "Test", "Computed", "Verdict"))
    rows = [_claim_row(name, claim) for name, study in studies.items() for claim in study["claims"]]
    lines = ['<!doctype html><html lang="en"><meta charset="utf-8"><title>sable_hpc: the paper</title>']
    lines += [f"<style>{_STYLE}</style>", _INTRODUCTION, f"<table><tr>{heads}</tr>", *rows, "</table>"]
    return "\n".join([*lines, *(_section(name, study) for name, study in studies.items()), "</html>\n"])
