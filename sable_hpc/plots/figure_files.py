"""How a figure's files are recognised as ours."""

from pathlib import Path

from sable_hpc.io.outputs import Kind, starting_with

DPI = 190
NUMBERS_HEADER = "panel,quantity,curve,line,x,y,value"
MARKS = {"png": {"Software": "sable_hpc"}, "pdf": {"Creator": "sable_hpc"}}
NUMBERS = Kind("a figure's numbers", (".csv",), starting_with(NUMBERS_HEADER.encode() + rb"\r?\n"))


def _is_unmarked_png(path: Path) -> bool:
    """Those of 0.4.0 are Matplotlib's, at our resolution, with their numbers beside them."""
    data, per_metre = path.read_bytes(), round(DPI / 0.0254).to_bytes(4)
    is_alike = b"Software\0Matplotlib" in data and b"pHYs" + per_metre in data
    return is_alike and NUMBERS.is_ours(path.with_suffix(".csv"))


def _is_png(path: Path) -> bool:
    return b"Software\0sable_hpc" in path.read_bytes() or _is_unmarked_png(path)


def _is_pdf(path: Path) -> bool:
    data = path.read_bytes()
    return b"/Creator (sable_hpc)" in data or (
        b"/Creator (Matplotlib" in data and _is_unmarked_png(path.with_suffix(".png"))
    )


KINDS = {
    "csv": NUMBERS,
    "png": Kind("a figure", (".png",), _is_png),
    "pdf": Kind("a figure", (".pdf",), _is_pdf),
}


def figures_in(folder: Path) -> list[Path]:
    """The pictures that have our numbers beside them."""
    pictures = sorted([*folder.glob("*.png"), *folder.glob("*.pdf")])
    return [each for each in pictures if NUMBERS.recognises(each.with_suffix(".csv"))]
