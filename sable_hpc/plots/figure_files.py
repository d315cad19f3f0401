"""How a figure's files are recognised as ours."""

import zlib
from pathlib import Path

from sable_hpc.io.outputs import Kind, starting_with

DPI = 300
_UNMARKED_DPI = 190
NUMBERS_HEADER = "panel,quantity,curve,line,x,y,value"
MARKS = {"png": {"Software": "sable_hpc"}, "pdf": {"Creator": "sable_hpc"}}
NUMBERS = Kind("a figure's numbers", (".csv",), starting_with(NUMBERS_HEADER.encode() + rb"\r?\n"))


def _is_unmarked_png(path: Path) -> bool:
    """Those of 0.4.0 are Matplotlib's, at its resolution, with their numbers beside them."""
    data, per_metre = path.read_bytes(), round(_UNMARKED_DPI / 0.0254).to_bytes(4)
    is_alike = b"Software\0Matplotlib" in data and b"pHYs" + per_metre in data
    return is_alike and NUMBERS.is_ours(path.with_suffix(".csv"))


def _is_png(path: Path) -> bool:
    return b"Software\0sable_hpc" in path.read_bytes() or _is_unmarked_png(path)


def _is_pdf(path: Path) -> bool:
    data = path.read_bytes()
    return b"/Creator (sable_hpc)" in data or (
        b"/Creator (Matplotlib" in data and _is_unmarked_png(path.with_suffix(".png"))
    )


def signed(caption: str) -> str:
    """With a last line by which a caption that the user has rewritten is known to be theirs."""
    return f"{caption}\n\n(sable_hpc {zlib.crc32(caption.encode(errors='backslashreplace')):08x})\n"


def _is_caption(path: Path) -> bool:
    text = path.read_text(encoding="utf-8")
    return text == signed(text.rpartition("\n\n")[0])


KINDS = {
    "txt": Kind("a figure's caption", (".txt",), _is_caption),
    "csv": NUMBERS,
    "png": Kind("a figure", (".png",), _is_png),
    "pdf": Kind("a figure", (".pdf",), _is_pdf),
}


def figures_in(folder: Path) -> list[Path]:
    """The pictures that have our numbers beside them."""
    pictures = sorted([*folder.glob("*.png"), *folder.glob("*.pdf")])
    return [each for each in pictures if NUMBERS.recognises(each.with_suffix(".csv"))]
