"""Which of pw.x's corrections for a vacuum its XML asks for."""

from xml.etree.ElementTree import Element

from sable_hpc.io.codes.espresso_boundaries import Correction, Gate, MoleculeCutoff, Sawtooth, SheetCutoff
from sable_hpc.io.codes.espresso_esm import METALS, ScreeningMedium
from sable_hpc.io.codes.espresso_settings import BOUNDARIES, FIELD, is_on

_RYDBERG = 0.5


def _fields(root: Element, grid: tuple[int, ...]) -> list[Correction] | None:
    def number(path: str, default: float) -> float:
        return float(root.findtext(f"{FIELD}/{path}", default))

    kind = root.findtext(f"{FIELD}/electric_potential", "none").strip()
    has_gate, cancels_dipole = (
        is_on(root, f"{FIELD}/gate_settings/use_gate"),
        is_on(root, f"{FIELD}/dipole_correction"),
    )
    place, width = number("gate_settings/zgate", 0.5), number("potential_decrease_width", 0.1)
    found: list[Correction] = []
    if kind == "sawtooth_potential":
        axis = range(3)[int(number("electric_field_direction", 3)) - 1]
        sawtooth = Sawtooth(
            axis=axis,
            start=number("potential_max_position", 0.5),
            width=width,
            field=number("electric_field_amplitude", 0),
            cancels_dipole=cancels_dipole,
            points=grid[axis],
            gate=place if has_gate and cancels_dipole else None,
        )
        found.append(sawtooth)
    if has_gate:
        height = (
            _RYDBERG * number("gate_settings/block_height", 0) * is_on(root, f"{FIELD}/gate_settings/block")
        )
        barrier = number("gate_settings/block_1", 0.45), number("gate_settings/block_2", 0.55)
        energy = float(root.findtext("output/total_energy/gatefield_contr", "0"))
        found.append(Gate(place, grid[2], barrier, height, width if cancels_dipole else None, energy))
    return found if kind in ("sawtooth_potential", "none", "Berry_Phase") else None


def _boundaries(root: Element, grid: tuple[int, ...]) -> list[Correction] | None:
    def setting(path: str, default: str) -> str:
        """Each version leaves some of them out of the input's copy, or out of the output's."""
        copies = (
            root.findtext(f"{part}/boundary_conditions/{path}", "").strip() for part in ("output", "input")
        )
        return next(filter(None, copies), default).lower()

    kind, media = setting("assume_isolated", "none").replace("_", "-"), setting("esm/bc", "pbc")
    if kind == "2d":
        return [SheetCutoff()]
    if kind in ("martyna-tuckerman", "m-t", "mt"):
        return [MoleculeCutoff(grid, float(root.findtext("output/basis_set/ecutrho", "0")))]
    if kind == "esm" and media in METALS:
        bias = _RYDBERG * float(setting("esm/efield", "0")) * all(METALS[media])
        distance, fitted = float(setting("esm/w", "0")), int(setting("esm/nfit", "4"))
        return [ScreeningMedium(METALS[media], distance, bias, grid[2], fitted)]
    # pw.x only prints Makov and Payne's correction: it is in no potential, nor in the stored energy.
    return [] if kind in ("none", "makov-payne", "m-p", "mp") or (kind, media) == ("esm", "pbc") else None


def corrections_of(root: Element) -> dict[str, list[Correction]]:
    """By the element of the XML that they reproduce."""
    sizes = root.find("output/basis_set/fft_grid")
    if sizes is None:
        return {}
    grid = tuple(int(sizes.attrib[f"nr{axis}"]) for axis in "123")
    found = {FIELD: _fields(root, grid), BOUNDARIES: _boundaries(root, grid)}
    return {path: each for path, each in found.items() if each is not None}
