"""Inputs that invite a wrong answer given with confidence."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pytest
from support import FAULTS, chain, long
from surveys import chains

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread


def inverted(cli, tmp_path, path, *flags):
    done = cli("invert", path, "-o", tmp_path / "out.h5", "--force", *flags)
    assert done.status == 0, done.err
    return sb.load(tmp_path / "out.h5").inversions[0]


@pytest.mark.parametrize(
    ("name", "lowest"), [("one-well", 4.7426847), ("two-wells", 2.3077137), ("six-electrons", 32.0430046)]
)
def test_hartree_fock_leaves_saddle_points(name, lowest, tmp_path):
    state = sb.run(FAULTS / f"saddle-{name}.toml", tmp_path / "out.h5").hartree_fock
    assert state.converged and state.energy.total == pytest.approx(lowest, abs=1e-7)
    assert "stable against" in state.stability and "starts" in state.stability
    assert sb.hartree_fock(state.basis, stability=False).stability is None


def test_a_wide_gap_needs_one_start():
    assert sb.hartree_fock(chain()).stability.endswith("one start")


@pytest.mark.slow
@pytest.mark.parametrize("first", long(*range(0, 300, 50)))
def test_no_random_system_ends_above_ten_random_starts(first):
    found = {seed: chains.excess_energy(seed) for seed in range(first, first + 50)}
    assert {seed: excess for seed, (_, excess) in found.items() if excess > 1e-7} == {}
    assert sum(converged for converged, _ in found.values()) >= 45


@pytest.mark.parametrize("fault", ["white noise", "smooth error, size stated", "another cut-off"])
def test_the_stated_error_covers_the_true_one(fault):
    ratios = np.array([chains.stated_over_true_error(fault, seed)[1] for seed in range(100, 108)])
    assert ratios.min() >= 1
    # Where a barrier has cured most of another cut-off's harm, the estimate cannot know that it has.
    excess = {"white noise": ratios.max(), "another cut-off": np.median(ratios)}
    assert excess.get(fault, 0) < 10


@pytest.mark.parametrize("name", ["no-reason", "gas-diis"])
def test_a_failure_names_its_cause_and_the_key_that_helps(name, cli, tmp_path):
    done = cli("run", FAULTS / f"{name}.toml", "-o", tmp_path / "out.h5")
    said = " ".join(done.out.split())
    assert done.status == 3 and "Fermi energy" in said and "temperature" in said


@pytest.mark.parametrize(("name", "part"), [("other-mesh", "mesh"), ("other-cutoff", "basis")])
def test_a_density_of_another_basis_gets_an_error_or_a_warning(name, part, cli, tmp_path):
    path = FAULTS / f"{name}.dat"
    result = inverted(cli, tmp_path, path, "--n-bvk", 9, "--g-cut", 16, "--alpha", 0, "--xi", 0)
    true = sb.read_field(path, quantity="potential", column="v")
    error = weighted_spread(
        result.v_s - result.basis.fields.field(true.coefficients(result.basis.system, result.v_s.m)),
        result.density,
    )
    assert (1 if part == "basis" else 0.1) * error < getattr(result.errors, part).value < 10 * error
    assert any("g_cut = 3" in note for note in result.notes) == (part == "basis")
    entry = json.loads(cli("show", tmp_path / "out.h5", "--json").out)["inversions"][0]
    assert "mesh" in " ".join(entry["not_covered"]) and "Not covered" in cli("show", tmp_path / "out.h5").out


def test_the_noise_bound_has_an_estimate_beside_it():
    state = sb.hartree_fock(chain())
    noisy = sb.invert(
        state.basis, state.density + sb.random_noise(state.density, 1e-6), epsilon=1e-5, noise_level=1e-6
    )
    true = weighted_spread(noisy.v_xc - sb.invert(state.basis, state, epsilon=1e-5).v_xc, state.density)
    assert true / 3 < noisy.errors.noise.estimate < 3 * true < noisy.errors.noise.value


@pytest.mark.parametrize("name", ["line-bohr", "line-nm", "line-comment"])
def test_a_stated_unit_of_length_is_heeded(name, cli, tmp_path):
    assert inverted(cli, tmp_path, FAULTS / f"{name}.csv", "--epsilon", 1e-6).gap == pytest.approx(
        0.873411, abs=1e-6
    )


@pytest.mark.parametrize(
    ("header", "length", "value"),
    [
        ("x [pm], rho [1/pm]", 52.917721, 1 / 52.917721),
        ("# all in atomic units\nx,rho", 1, 1),
        ("# x in Å, and the density per bohr\nx,rho", 0.52917721, 1),
        ("# a = 5.43 Å\nx (bohr),rho", 1, 1),
        ("x_nm,density", 0.052917721, 1 / 0.052917721),
    ],
)
def test_units_are_found_wherever_a_table_states_them(header, length, value, tmp_path):
    clean = np.loadtxt(FAULTS / "line-bohr.csv", delimiter=",", skiprows=1)
    np.savetxt(
        tmp_path / "t.csv",
        clean * [length, value],
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    samples = sb.read_field(tmp_path / "t.csv")
    assert samples.values == pytest.approx(clean[:, 1], rel=1e-6) and samples.lattice[0, 0] == pytest.approx(
        5
    )


@pytest.mark.parametrize(
    "header", ["# lengths in nm\n# lengths in Angstrom\nx rho", "x(cm) rho", "x rho(1/nm)"]
)
def test_a_doubtful_unit_is_refused(header, tmp_path):
    np.savetxt(tmp_path / "t.dat", np.c_[np.arange(8.0), np.ones(8)], header=header, comments="")
    with pytest.raises(sb.InputError, match="length_unit"):
        sb.read_field(tmp_path / "t.dat")


@pytest.mark.parametrize("name", ["box-per-A3.cube", "CHG", "CHGCAR.gz"])
def test_volumetric_files_equal_the_clean_cube(name):
    samples, clean = sb.read_field(FAULTS / name), sb.read_field(FAULTS / "box.cube")
    assert samples.values == pytest.approx(clean.values, rel=1e-4) and clean.integral == pytest.approx(
        8, rel=1e-6
    )
    assert any("PAW" in note for note in samples.notes) == name.startswith("CHG")


def test_an_image_of_a_chg_can_be_chosen():
    last, first = sb.read_field(FAULTS / "CHG"), sb.read_field(FAULTS / "CHG", column=1)
    assert "image 2 of 2" in " ".join(last.notes) and np.abs(first.values - last.values).max() > 1e-3


def test_a_potential_of_pp_x_is_in_rydberg():
    read = [
        sb.read_field(FAULTS / "box-rydberg.cube", quantity="potential", value_unit=unit).values
        for unit in (None, "hartree")
    ]
    assert read[0] == pytest.approx(read[1] / 2) and np.abs(read[0]).max() > 0


def test_every_caveat_of_the_log_stays_with_the_result(cli, tmp_path):
    done = cli("invert", FAULTS / "box.cube", "-o", tmp_path / "out.h5", "--epsilon", 1e-2)
    warnings = [
        line.removeprefix("warning: ") for line in done.err.splitlines() if line.startswith("warning: ")
    ]
    notes = sb.load(tmp_path / "out.h5").inversions[0].notes
    assert (
        set(warnings) <= set(notes)
        and "were not used" in " ".join(notes)
        and "includes v_ext" in " ".join(notes)
    )


def test_a_cube_of_part_of_the_cell_or_too_coarse_is_named(cli, tmp_path):
    def cube(points, kept, width):
        x = 6 * np.arange(points) / points
        line = sum(np.exp(-(((x - 2.2 + shift) / width) ** 2)) for shift in (-6, 0, 6)) / (width * np.pi**0.5)
        axes = [
            f"{count} {' '.join(map(str, step))}"
            for count, step in zip((kept, points, points), np.eye(3) * x[1], strict=True)
        ]
        values = 8 * np.einsum("i,j,k", line[:kept], line, line)
        np.savetxt(
            tmp_path / "c.cube",
            values.reshape(-1, points),
            header="\n".join(["a", "b", "0 0 0 0", *axes]),
            comments="",
        )
        return cli("invert", tmp_path / "c.cube", "-o", tmp_path / "out.h5", "--electrons", 8).err

    assert "only part of the cell" in cube(24, 11, 1.0) and "too coarse" in cube(8, 8, 0.4)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files_are_read_up_to_a_limit(packer, tmp_path, monkeypatch):
    path, text = tmp_path / "line.csv.packed", (FAULTS / "line-bohr.csv").read_bytes()
    path.write_bytes(packer.compress(text + b"\n" * 2_100_000))
    monkeypatch.setenv("SABLE_HPC_MAX_UNPACKED_MB", "2")
    with pytest.raises(sb.InputError, match="limit of 2 MB"):
        sb.read_field(path)
    path.write_bytes(packer.compress(text))
    assert np.array_equal(sb.read_field(path).values, sb.read_field(FAULTS / "line-bohr.csv").values)
    path.write_bytes(packer.compress(text)[:-20])
    with pytest.raises(sb.InputError, match="cut off"):
        sb.read_field(path)


def test_a_long_table_names_the_line_of_its_fault(tmp_path):
    rows = [f"{0.001 * i:.3f} {1 + 1e-5 * i:.8f}" for i in range(12000)]
    rows[11001] = "11.001 1.1x"
    (tmp_path / "t.dat").write_text("\n".join(rows) + "\n")
    with pytest.raises(sb.InputError, match="line 11002"):
        sb.read_field(tmp_path / "t.dat")
