"""Density files as people and programs save them. Each gives the clean result, or says what is wrong."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES

import sable_hpc as sb
from sable_hpc.io.case.case import read_case
from sable_hpc.references.given import as_reference

BOHR = 0.529177210544  # ångström
LENGTH, CELL = 5.0, np.array([[4.0, 0.0, 0.0], [0.8, 4.4, 0.0], [0.3, 0.5, 5.0]])
LINE = sb.PlaneWaveBasis(sb.System(lattice=LENGTH, electrons=2), g_cut=6)
SOLID = sb.PlaneWaveBasis(sb.System(lattice=CELL, electrons=2), g_cut=2)
X = np.arange(40) * LENGTH / 40


def density(x):
    return 0.4 + 0.1 * np.cos(2 * np.pi * x / LENGTH - 0.7) + 0.05 * np.sin(6 * np.pi * x / LENGTH)


def solid_density(points):
    a, b, c = np.moveaxis(2 * np.pi * points @ np.linalg.inv(CELL), -1, 0)
    return 2 / np.linalg.det(CELL) * (1 + 0.3 * np.sin(a) + 0.2 * np.cos(b - c + 1) + 0.1 * np.sin(c))


def rows(form="{x:.10f} {y:.12e}", x=X, scale=1.0):
    return "".join(
        form.format(x=a * scale, y=b / scale, i=i) + "\n"
        for i, (a, b) in enumerate(zip(x, density(x), strict=True))
    )


def error_of(path, basis=LINE, **options):
    field = as_reference(basis, sb.read_field(path, lattice=basis.system.lattice, **options)).density
    points, values = field.sample(7)
    return np.abs(values - (density if basis is LINE else solid_density)(points)).max()


TABLES = {
    "plain": rows(),
    "title and comments": "My density, run 3\n# x rho\n\n" + rows() + "# the end\n",
    "csv": "x,density\n" + rows("{x:.10f},{y:.12e}"),
    "quoted": '"x","density"\n' + rows('"{x:.10f}","{y:.12e}"'),
    "tabs": rows("{x:.10f}\t{y:.12e}\t"),
    "decimal commas": "x;rho\n" + rows("{x:.10f};{y:.12f}").replace(".", ","),
    "fortran": rows().replace("e", "D"),
    "extra columns": "i x v rho\n" + rows("{i} {x:.10f} 1.5 {y:.12e}"),
    "values alone": rows("{y:.12e}"),
    "any origin": rows(x=X - 1.37),
    "descending": rows(x=X[::-1]),
    "end point": rows(x=np.linspace(-2.5, 2.5, 33)),
    "rounded coordinates": rows("{x:.3f} {y:.12e}", x=np.arange(37) * LENGTH / 37),
    "coarse": rows(x=X[::5]),
    "fine": rows(x=np.arange(500) / 100),
    "angstrom": "x (Å)  rho\n" + rows(scale=BOHR),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_tables_give_the_clean_density(name, encoding, newline, tmp_path):
    (tmp_path / "rho.dat").write_text(TABLES[name], encoding=encoding, newline=newline)
    assert error_of(tmp_path / "rho.dat") < 1e-8


def test_an_uneven_grid_is_resampled(tmp_path):
    x = np.arange(80) * LENGTH / 80
    (tmp_path / "rho.dat").write_text(rows(x=x + 0.3 * np.sin(2 * np.pi * x / LENGTH)))
    assert error_of(tmp_path / "rho.dat") < 1e-8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows(scale=BOHR), "ångström"),
        (rows(x=X[:25]), "spans 3.125 bohr, but the cell is 5"),
        (rows()[:-12], "line 40"),
        (rows().replace(f"{density(X[6]):.12e}", "nan"), "line 7"),
        (rows() + rows().splitlines()[3] + "\n", "lines 4 and 41"),
        ("x a b\n" + rows("{x} {y} {y}"), "set column"),
        (
            "".join(f"{x} {density(x) / 2}\n" for x in X),
            "holds 1 electrons.*one spin.*normalised to 1.*normalise",
        ),
        ("x rho\n" + rows().replace("0.0000000000", "n/a", 1), "line 2"),
        ("", "no rows"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(text, cause, tmp_path):
    (tmp_path / "rho.dat").write_text(text)
    with pytest.raises(sb.InputError, match=cause):
        error_of(tmp_path / "rho.dat")


def test_a_slightly_wrong_count_is_rescaled_with_a_note():
    found = as_reference(LINE, 1.0005 * density(X))
    assert found.density(X) == pytest.approx(density(X)) and "rescaled" in found.notes[0]


def test_binary_files(tmp_path):
    np.save(tmp_path / "values.npy", density(X))
    np.save(tmp_path / "table.npy", [X + 1, density(X + 1)])
    np.savez(tmp_path / "named.npz", x=X - 2, rho=density(X - 2), other=X)
    with h5py.File(tmp_path / "nested.h5", "w") as file:
        file["run/n_up"], file["run/total"] = density(X) / 2, density(X)
    for name in ("values.npy", "table.npy", "named.npz"):
        assert error_of(tmp_path / name) < 1e-12
    assert error_of(tmp_path / "nested.h5", dataset="run/total") < 1e-12
    with pytest.raises(sb.InputError, match="set dataset"):
        error_of(tmp_path / "nested.h5")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    with pytest.raises(sb.InputError, match="not an array of numbers"):
        sb.read_field(tmp_path / "objects.npy")


def test_a_result_file_gives_its_density(tmp_path):
    results = sb.run(CASES / "ring.toml", tmp_path / "out.h5")
    field = as_reference(results.basis, sb.read_field(tmp_path / "out.h5")).density
    assert (field - results.reference).norm("L2") < 1e-13


@pytest.fixture
def written_by_ase(tmp_path):
    ase = pytest.importorskip("ase")
    from ase.calculators.vasp import VaspChargeDensity
    from ase.io.cube import write_cube
    from ase.io.xsf import write_xsf

    atoms = ase.Atoms("He", cell=CELL * BOHR, pbc=True)
    points, origin = SOLID.system.cell.grid((6, 7, 8)), np.array([0.4, -0.2, 0.1])
    with (tmp_path / "rho.cube").open("w") as file:
        write_cube(file, atoms, data=solid_density(points + origin), origin=origin * BOHR)
    with (tmp_path / "rho.xsf").open("w") as file:
        closed = np.pad(solid_density(points), (0, 1), mode="wrap")
        write_xsf(file, [atoms], data=closed / BOHR**3, span_vectors=CELL * BOHR)
    with (tmp_path / "default.xsf").open("w") as file:
        write_xsf(file, [atoms], data=solid_density(points) / BOHR**3)
    vasp = VaspChargeDensity(None)
    vasp.atoms, vasp.chg = [atoms], [solid_density(points) / BOHR**3]
    vasp.write(str(tmp_path / "CHGCAR"), format="chgcar")
    return tmp_path


@pytest.mark.parametrize("name", ["rho.cube", "rho.xsf", "default.xsf", "CHGCAR"])
def test_volumetric_files_written_by_ase(name, written_by_ase):
    assert error_of(written_by_ase / name, SOLID) < 3e-7
    assert sb.read_field(written_by_ase / name).lattice == pytest.approx(CELL, abs=1e-4)


@pytest.mark.parametrize(("unit", "size"), [("hartree", 1), ("rydberg", 2), ("ev", 27.211386246)])
def test_value_unit_scales_a_potential(unit, size, tmp_path):
    np.savetxt(tmp_path / "v.dat", np.c_[X, size * density(X)])
    samples = sb.read_field(tmp_path / "v.dat", quantity="potential", lattice=LENGTH, value_unit=unit)
    assert samples.values == pytest.approx(density(X), rel=1e-9)


def test_value_unit_is_apart_from_the_unit_of_length(tmp_path):
    np.savetxt(tmp_path / "a.dat", np.c_[X, density(X) / BOHR])
    np.savetxt(tmp_path / "b.dat", np.c_[X * BOHR, density(X)])
    for name, units in (("a.dat", ("bohr", "angstrom")), ("b.dat", ("angstrom", "bohr"))):
        samples = sb.read_field(tmp_path / name, lattice=LENGTH, length_unit=units[0], value_unit=units[1])
        assert samples.values == pytest.approx(density(X), rel=1e-8)


def test_a_locpot_is_in_electronvolts_and_not_times_the_volume(tmp_path):
    values = solid_density(SOLID.system.cell.grid((4, 5, 6)))
    cell = [" ".join(map(str, row)) for row in CELL * BOHR]
    numbers = map(str, 27.211386246 * values.ravel(order="F"))
    lines = ["title", "1.0", *cell, "He", "1", "Direct", "0 0 0", "", "4 5 6", *numbers, ""]
    (tmp_path / "LOCPOT").write_text("\n".join(lines))
    assert sb.read_field(tmp_path / "LOCPOT", quantity="potential").values == pytest.approx(values, rel=1e-9)


def test_ase_reads_our_exports(cli, tmp_path):
    pytest.importorskip("ase")
    from ase.io.cube import read_cube_data
    from ase.io.xsf import read_xsf

    result = sb.invert(SOLID, solid_density(SOLID.system.cell.grid((6, 6, 6))), epsilon=1.0)
    sb.save(tmp_path / "out.h5", inversions=[result])
    for name in ("v.cube", "v.xsf"):
        assert cli("export", tmp_path / "out.h5", "-o", tmp_path / name, "--points", 5).status == 0
    values, atoms = read_cube_data(tmp_path / "v.cube")
    assert values == pytest.approx(result.v_xc.sample(5)[1]) and atoms.cell[:] == pytest.approx(CELL * BOHR)
    with (tmp_path / "v.xsf").open() as file:
        closed, _, span, _ = read_xsf(file, read_data=True)
    assert closed[:-1, :-1, :-1] == pytest.approx(values) and span == pytest.approx(CELL * BOHR)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_files_are_read_as_editors_save_them(encoding, tmp_path):
    text = "# Å\n" + (CASES / "ring.toml").read_text().replace(" = ", "\u00a0= ")
    (tmp_path / "case.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert read_case(tmp_path / "case.toml").settings == read_case(CASES / "ring.toml").settings


PATCHES = st.binary(max_size=3) | st.sampled_from(
    [b"nan", b"1e999", b"-", b"9999999999", b"\n", b"0", b",", b"["]
)
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 30) | st.just(10**6), PATCHES), min_size=1, max_size=3
)


def damaged(data, edits):
    for place, length, patch in edits:
        start = int(place**3 * len(data))  # mostly in the header, where the structure is
        data = data[:start] + patch + data[start + length :]
    return data


@pytest.mark.parametrize(
    "name", ["rho.dat", "rho.csv", "rho.npy", "rho.npz", "rho.cube", "rho.xsf", "CHGCAR"]
)
def test_damaged_densities_are_read_or_refused(name, written_by_ase):
    folder, lattice = written_by_ase, CELL if name in ("rho.cube", "rho.xsf", "CHGCAR") else LENGTH
    (folder / "rho.dat").write_text(TABLES["title and comments"])
    (folder / "rho.csv").write_text(TABLES["decimal commas"])
    np.save(folder / "rho.npy", density(X))
    np.savez_compressed(folder / "rho.npz", x=X, rho=density(X))
    clean = (folder / name).read_bytes()

    @settings(max_examples=150)
    @given(DAMAGE, st.booleans())
    def check(edits, with_lattice):
        (folder / name).write_bytes(damaged(clean, edits))
        try:
            samples = sb.read_field(folder / name, lattice=lattice if with_lattice else None)
        except sb.InputError as error:
            assert name in str(error)
        else:
            assert np.isfinite(samples.values).all()

    check()


def test_damaged_case_files_are_read_or_refused(tmp_path):
    @settings(max_examples=300)
    @given(DAMAGE)
    def check(edits):
        (tmp_path / "case.toml").write_bytes(damaged((CASES / "sheet.toml").read_bytes(), edits))
        try:
            assert read_case(tmp_path / "case.toml").settings.system.gamma > 0
        except sb.InputError as error:
            assert "case.toml" in str(error)

    check()


def test_a_named_last_column_without_values_leaves_the_other_names(tmp_path):
    (path := tmp_path / "table.csv").write_text("x,other,rho,error\n" + rows("{x:.10f},{i},{y:.12e},"))
    assert error_of(path, column="rho") < 1e-9
    with pytest.raises(sb.InputError, match="expected one of x, other, rho"):
        sb.read_field(path, lattice=LENGTH, column="rho", error_column="sigma")
