"""Against Quantum ESPRESSO itself: its potentials, levels and energies, and its files gone wrong."""

import re
import shutil
from dataclasses import replace
from functools import cache

import h5py
import many_body_files as files
import numpy as np
import pytest
from crystals import long_wave_error
from espresso import own_xc_energy
from support import long

import sable_hpc as sb
from sable_hpc.benchmark.espresso import (
    FACE_CENTRED,
    Crystal,
    band_against_pw,
    errors_against_pw,
    run_pp,
    run_pw,
    two_atoms,
)
from sable_hpc.io.codes.output import fortran_records

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")]
SMALL = two_atoms("Si Si", 10.26, 0.25, 8, 2, shift=True)
SMEARED = "occupations = 'smearing', degauss = 0.03, smearing ="
OTHERS = {
    "left-handed": Crystal(
        [[0.2, 5.1, 5.2], [5.3, 5.1, -0.1], [5.1, 0.1, 5.0]],
        [("Al", [0.01, 0, 0.02]), ("P", [0.26, 0.23, 0.25])],
        15,
        (3, 2, 3),
    ),
    "hexagonal metal": Crystal(
        [[5.4, 0, 0], [-2.7, 2.7 * 3**0.5, 0], [0, 0, 8.8]],
        [("Al", [1 / 3, 2 / 3, 0.25]), ("Al", [2 / 3, 1 / 3, 0.75])],
        12,
        (4, 4, 2),
        True,
        f"{SMEARED} 'mp', ecutrho = 130",
    ),
    "antiferromagnet": Crystal(
        np.diag([8.0, 5, 5.5]),
        [("H1", [0, 0, 0]), ("H2", [0.5, 0, 0])],
        15,
        (2, 3, 3),
        settings=f"{SMEARED} 'fd', nspin = 2, starting_magnetization(1) = 1, starting_magnetization(2) = -1",
    ),
    "small": SMALL,
}


@pytest.fixture(scope="module")
def calculation(solids, tmp_path_factory):
    """By name, the `.save` folder and the total energy in hartree."""

    @cache
    def run(name):
        folder, inputs = tmp_path_factory.mktemp("pw"), solids / "espresso"
        if name in OTHERS:
            text = OTHERS[name].text(solids / "pseudos" / "pbe")
        else:
            text = (inputs / f"{name}.in").read_text().replace("pseudo_dir = '", f"pseudo_dir = '{inputs}/")
        energy = re.search(r"^!.*= *(\S+) Ry", run_pw(text, folder).output, re.MULTILINE)[1]
        return next(folder.glob("*.save")), float(energy) / 2

    return run


@pytest.mark.parametrize(
    "name",
    [
        "si",
        "left-handed",
        *long("al", "hexagonal metal", "nacl", "gaas", "bn", "water", "fe", "antiferromagnet"),
    ],
)
def test_its_own_potential_comes_back_with_no_flags(name, calculation, cli, tmp_path):
    save = calculation(name)[0]
    assert cli("invert", save, "-o", tmp_path / "out.h5").status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    long_waves, levels = errors_against_pw(result, save)
    assert long_waves < (3e-3 if name in ("gaas", "water") else 1e-3) and levels < 1e-4
    covered, width = band_against_pw(result, save)
    assert covered >= 0.9 and width <= max(4 * long_waves, 1.5e-3) and result.errors.total > long_waves
    assert result.guide == "lda" and "hands over" not in " ".join(result.notes)
    assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=2e-5)
    assert (result.absolute_moment > 1) == (name in ("fe", "antiferromagnet"))


@pytest.mark.parametrize("kind", [*files.KINDS[2:3], *long(*files.KINDS[:2], files.KINDS[3])])
def test_its_density_inverts_from_a_many_body_codes_file(kind, calculation, tmp_path):
    save = calculation("si")[0]
    found = sb.read_calculation(save)
    path = files.written(kind, tmp_path, found.density, (40, 40, 40))
    result = sb.invert(found.basis, sb.read_field(path))
    assert result.converged and errors_against_pw(result, save)[0] < 2e-3


@pytest.mark.parametrize("name", ["left-handed", *long("si", "nacl", "gaas", "al")])
def test_our_pbe_energy_is_its_own(name, calculation):
    save, energy = calculation(name)
    found = sb.read_calculation(save)
    smearing = {"temperature": found.density.temperature, "smearing": found.density.smearing}
    state = sb.kohn_sham(found.basis, functional="pbe", **smearing, tolerance=1e-5, stability=False)
    assert state.converged and state.energy.total == pytest.approx(energy, abs=2e-5)


@pytest.mark.long
def test_the_published_distances_of_silicon(calculation, cli, tmp_path):
    """Herbst, Bakkestuen and Laestadius have a cell of four times the volume, and an ε over 4π."""
    epsilons = 4 * np.pi * 10.0 ** -np.arange(2, 8)
    assert (
        cli("invert", calculation("si-herbst")[0], "-o", tmp_path / "out.h5", "--epsilon", *epsilons).status
        == 0
    )
    distances = [2 * run.distance for run in sb.load(tmp_path / "out.h5").inversions]
    assert distances == pytest.approx(
        [0.072900, 0.033663, 0.0055604, 6.2095e-4, 6.3676e-5, 6.3985e-6], rel=5e-3
    )


@pytest.mark.long
def test_the_grids_of_pp_x_invert_like_its_calculation(calculation, cli, tmp_path):
    save = calculation("si")[0]
    silicon = sb.read_calculation(save)
    exact = sb.invert(silicon.basis, silicon.density)
    for name, form in (("rho.cube", 6), ("rho.xsf", 5)):
        run_pp(save, "plot_num = 0", f"iflag = 3, output_format = {form}, fileout = '{name}'")
        flags = "--pseudopotentials", save, "--n-bvk", 6, "--shift", "--e-cut", 20, "--force"
        flags += (f"--total-energy={calculation('si')[1]}",)
        assert cli("invert", save.with_name(name), "-o", tmp_path / "out.h5", *flags).status == 0
        (result,) = sb.load(tmp_path / "out.h5").inversions
        assert result.decomposition.xc == pytest.approx(own_xc_energy(save), abs=1e-4)
        apart = result.basis.fields.field(result.v_xc.coefficients - exact.v_xc.coefficients)
        assert long_wave_error(apart, result) < min(1e-3, result.errors.total)


def test_an_xsf_of_a_box_is_read(calculation):
    save = calculation("small")[0]
    side = 2**0.5  # of the cube, in units of the first lattice vector
    box = ", ".join(f"e{i}({i}) = {side}, n{axis} = 20" for i, axis in enumerate("xyz", 1))
    run_pp(save, "plot_num = 0", f"iflag = 3, output_format = 3, {box}, fileout = 'box.xsf'")
    samples = sb.read_field(save.with_name("box.xsf"))
    expected = sb.read_calculation(save).density(samples.cell.grid(samples.values.shape))
    assert samples.values == pytest.approx(expected, abs=1e-6) and len(samples.atoms) == 8


def test_a_density_in_hdf5_is_the_same(calculation, tmp_path):
    save = shutil.copytree(calculation("small")[0], tmp_path / "pw.save")
    expected = sb.read_calculation(save).density
    _, _, miller, values = fortran_records((save / "charge-density.dat").read_bytes())
    (save / "charge-density.dat").unlink()
    with h5py.File(save / "charge-density.hdf5", "w") as file:
        file.attrs.update(gamma_only=np.bytes_(".FALSE."), nspin=1)
        file["MillerIndices"], file["rhotot_g"] = (
            np.frombuffer(miller, "<i4").reshape(-1, 3),
            np.frombuffer(values),
        )
    assert np.array_equal(sb.read_calculation(save).density.coefficients, expected.coefficients)


def replacing(old, new):
    return lambda data: data.replace(old.encode(), new.encode())


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        (
            "data-file-schema.xml",
            replacing("<qes:espresso", '<!DOCTYPE a [<!ENTITY b "c">]><qes:espresso'),
            "entities",
        ),
        ("data-file-schema.xml", lambda data: data[: len(data) // 2], "cut off"),
        ("charge-density.dat", lambda data: data[:-9], "cut off"),
        ("charge-density.dat", lambda data: data[:-84] + b"\xff" * 80 + data[-4:], "finite"),
        ("charge-density.dat", None, "no charge-density"),
        ("Si.upf", lambda data: data[: len(data) // 2], "cut off"),
        ("Si.upf", None, "pseudopotential of Si is missing"),
    ],
)
def test_what_cannot_be_inverted_is_named(name, change, cause, calculation, cli, tmp_path):
    path = shutil.copytree(calculation("small")[0], tmp_path / "pw.save") / name
    if change is None:
        path.unlink()
    else:
        path.write_bytes(change(path.read_bytes()))
    done = cli("invert", path.parent, "-o", tmp_path / "out.h5")
    assert done.status == 2 and cause in done.err and not (tmp_path / "out.h5").exists()


def test_tetrahedra_in_a_metal_are_never_replaced_in_silence(solids, cli, tmp_path):
    metal = replace(
        SMALL,
        lattice=7.6 * FACE_CENTRED,
        atoms=[("Al", [0, 0, 0])],
        mesh=(4, 4, 4),
        settings="occupations = 'tetrahedra_opt'",
    )
    run_pw(metal.text(solids / "pseudos" / "pbe"), tmp_path)
    words = "invert", tmp_path / "pw.save", "-o", tmp_path / "out.h5", "--epsilon", 1e-3
    assert "tetrahedra" in cli(*words).err and not (tmp_path / "out.h5").exists()
    assert cli(*words, "--temperature", 0.02).status == 0
    assert "takes their place" in " ".join(sb.load(tmp_path / "out.h5").inversions[0].notes)
