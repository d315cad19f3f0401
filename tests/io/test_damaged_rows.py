"""A text file that is cut short, or has a row dropped or doubled, is either refused or read right."""

import gzip

import many_body_files as files
import numpy as np
import pytest
from crystals import LOPSIDED, psp8, upf_1, upf_2
from espresso import DATA_SETS
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import FAULTS
from test_many_body_codes import density

import sable_hpc as sb
from sable_hpc.io.codes.pseudopotentials import read_pseudopotential
from sable_hpc.io.store.volume_text import cube_text, xsf_text
from sable_hpc.model.units import ANGSTROM

SHAPE = (3, 4, 5)
ATOMS = [("Si", (0.1, 0, 0.2)), ("Si", (0.4, 0.3, 0.25))]
DATA_SET_NAMES = ["Si.pbe-nl-rrkjus_psl.1.0.0.UPF", "C.pbe-n-kjpaw_psl.0.1.UPF", "Rh.pbe-rrkjus_lb.UPF"]
SILICON_HGH = """Silicon
14 4 010605
3 1 1 0 2001 0
0.44 -7.336103 0 0 0
0.422738 5.906928 3.258196 0
0.484278 2.727013 0 0
0.000373 0.014437 0
"""


def chgcar(values):
    rows = [" ".join(f"{each:.8f}" for each in row) for row in LOPSIDED / ANGSTROM]
    rows += ["Si", "2", "Direct", *(" ".join(map(str, at)) for _, at in ATOMS), "", "3 4 5"]
    counts = (values * abs(np.linalg.det(LOPSIDED))).ravel(order="F").reshape(-1, 5)
    return "\n".join(
        ["title", "1.0", *rows, *(" ".join(f"{each:.8E}" for each in row) for row in counts), ""]
    )


def table(values, indices=False):
    places = np.indices(SHAPE).reshape(3, -1).T
    points = places + 1 if indices else places / SHAPE @ LOPSIDED
    rows = zip(points, values.ravel(), strict=True)
    return "".join(f"{x:.8g} {y:.8g} {z:.8g} {value:.8E}\n" for (x, y, z), value in rows)


def written(kind, folder):
    """The file to read, and the one to damage."""
    values = files.on_points(density(), SHAPE)
    system = sb.System(lattice=LOPSIDED, atoms=ATOMS, pseudopotentials="gth-lda")
    texts = {
        "a.cube": lambda: cube_text(values, system, "title"),
        "a.xsf": lambda: xsf_text(values, system, "title"),
        "CHGCAR": lambda: chgcar(values),
        "points.dat": lambda: table(values),
        "indices.dat": lambda: table(values, indices=True),
        "1.upf": upf_1,
        "2.upf": upf_2,
        "a.psp8": psp8,
        "H.gth": (FAULTS / "abinit" / "H.gth").read_text,
        "Si.gth": lambda: SILICON_HGH,
    }
    if kind in files.KINDS:
        path = files.written(kind, folder, density(), SHAPE)
        return path, path.with_name("dmc.in.xml") if kind == "qmcpack" else path
    if kind in DATA_SET_NAMES and not DATA_SETS.is_dir():
        pytest.skip("needs quantum-espresso-data")
    (folder / kind).write_text(texts.get(kind, (DATA_SETS / kind).read_text)())
    return folder / kind, folder / kind


def content(path):
    """Every number that matters of what is read."""
    if not path.name.lower().endswith((".upf", ".psp8", ".gth")):
        found = sb.read_field(path, lattice=LOPSIDED if path.suffix == ".dat" else None)
        return [found.values, found.lattice, found.origin, [atom.position for atom in found.atoms]]
    own, q = read_pseudopotential(path), np.array([0.3, 1.0, 4.0])
    waves = own.partial_waves
    tables = [own.augmentation, *(() if waves is None else (waves.all_electron, waves.smooth, waves.core))]
    forms = own.form_factors(q[None, :, None] * [0.6, 0, 0.8])
    found = [own.valence, own.local_transform(q), own.core_transform(q), own.coupling, forms]
    return found + [each for each in tables if each is not None]


_CLEAN = {}


def clean(kind, factory):
    if kind not in _CLEAN:
        path, damaged = written(kind, factory.mktemp("files"))
        _CLEAN[kind] = path, damaged, damaged.read_text(), content(path)
    return _CLEAN[kind]


def assert_same(found, expected):
    assert [np.shape(each) for each in found] == [np.shape(each) for each in expected]
    assert all(np.allclose(ours, theirs, 1e-5, 1e-7) for ours, theirs in zip(found, expected, strict=True))


KINDS = [*files.KINDS, "a.cube", "a.xsf", "CHGCAR", "points.dat", "indices.dat"]
KINDS += ["1.upf", "2.upf", "a.psp8", "H.gth", "Si.gth", *DATA_SET_NAMES]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(
    at=st.one_of(st.integers(0, 40), st.integers(0, 10**5)),
    damage=st.sampled_from(["cut", "cut within", "dropped", "doubled"]),
)
def test_a_damaged_file_is_refused_or_read_right(kind, at, damage, tmp_path_factory):
    path, damaged, text, expected = clean(kind, tmp_path_factory)
    lines = text.splitlines(keepends=True)
    before, row, after = lines[: at % len(lines)], lines[at % len(lines)], lines[at % len(lines) + 1 :]
    rest = {"cut": [], "cut within": [row[: len(row) // 2]], "dropped": after, "doubled": [row, row, *after]}
    # These two are whole files of another kind: VASP 4's, and a grid with fewer planes.
    assume((kind, row, damage) != ("CHGCAR", "Si\n", "dropped"))
    assume((kind, damage) != ("indices.dat", "cut") or len(before) % (SHAPE[1] * SHAPE[2]))
    damaged.write_text("".join(before + rest[damage]))
    try:
        found = content(path)
    except sb.InputError as error:
        assert "Error" not in str(error).replace("ParseError", "")
    else:
        assert_same(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_as_windows_editors_and_archivers_save_it_is_read_right(kind, tmp_path_factory):
    path, damaged, text, expected = clean(kind, tmp_path_factory)
    saved = [
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.encode("utf-16"),
        text.replace("\n", "  \n").rstrip().encode(),
        gzip.compress((text + "\n\n").encode()),
    ]
    for each in saved:
        damaged.write_bytes(each)
        assert_same(content(path), expected)


def test_blank_lines_in_a_upf_of_version_1_change_nothing(tmp_path_factory):
    path, _, text, expected = clean("1.upf", tmp_path_factory)
    path.write_text(text.replace("\n", "\n\n"))
    assert_same(content(path), expected)


def test_a_missing_augmentation_charge_is_named(tmp_path_factory):
    path, _, text, _ = clean(DATA_SET_NAMES[0], tmp_path_factory)
    path.write_text(text.replace("PP_QIJL.1.3.1", "PP_OTHER"))
    with pytest.raises(sb.InputError, match=r"PP_QIJL\.1\.3\.1 is missing"):
        content(path)


def test_a_table_of_indices_is_the_cells_grid(tmp_path_factory):
    assert_same(clean("indices.dat", tmp_path_factory)[3], clean("points.dat", tmp_path_factory)[3])
    path, _, text, _ = clean("indices.dat", tmp_path_factory)
    path.write_text(text)
    with pytest.raises(sb.InputError, match="give no cell"):
        sb.read_field(path)


def test_a_wrapped_header_of_castep():
    assert sb.read_field(FAULTS / "wrapped.den_fmt").integral == pytest.approx(8)


@pytest.mark.parametrize("title", ["H", "Periodicity and START DENSITY", "END EXPVAL"])
def test_casinos_empty_spin_under_any_title(title, tmp_path):
    text = (FAULTS / "empty-spin.expval.data").read_text()
    (path := tmp_path / "expval.data").write_text(text.replace("H, one electron, spin up", title))
    found = sb.read_field(path)
    assert found.integral == pytest.approx(1) and found.magnetisation == pytest.approx(found.values)
    path.write_text(text[: text.index("START SPIN")])
    with pytest.raises(sb.InputError, match="cut off"):
        sb.read_field(path)


@pytest.mark.parametrize("element", ["Si", "Ge"])
def test_the_atoms_of_an_xsf_settle_its_unit(element, tmp_path):
    """Eight electrons per Å³ read as 53.99 per bohr³."""
    system = sb.System(lattice=LOPSIDED, atoms=ATOMS, pseudopotentials="gth-lda")
    text = xsf_text(files.on_points(density(), (6, 7, 8)) * ANGSTROM**3, system, "title")
    (tmp_path / "a.xsf").write_text(text.replace("\n14 ", f"\n{element} ").replace("\nSi ", f"\n{element} "))
    assert sb.read_field(tmp_path / "a.xsf").integral == pytest.approx(8, rel=1e-5)
