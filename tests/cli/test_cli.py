"""The commands: their files, their messages and their exit status."""

import json

import h5py
import numpy as np
import pytest
from support import CASES, assert_matches, chain, execute, long

import sable_hpc as sb

RING = (CASES / "ring.toml").read_text()


def write(folder, text):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def test_the_starter_example_goes_from_case_to_picture(cli, tmp_path):
    case, output = tmp_path / "case.toml", tmp_path / "out.h5"
    assert cli("example", "-o", case).status == 0
    assert cli("example", "-o", case).status == 2
    done = cli("run", case, "-o", output)
    assert done.status == 0 and "converged" in done.out and "warning" not in done.err
    assert cli("plot", output, "-o", tmp_path / "figures").status == 0
    for name in ("v_xc", "density", "bands", "distance"):
        assert (tmp_path / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert not list(tmp_path.glob("figures/*.pdf"))

    assert cli("export", output, "-o", tmp_path / "f.csv", "--run", 1, "--points", 90).status == 0
    table = np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "rho_ref", "rho", "v_ext", "v_h", "v_xc", "v_s", "u", "v_xc_band")
    assert table["x"] == pytest.approx(np.arange(90) * 0.05)
    assert table["rho"].sum() * 0.05 == pytest.approx(4)
    assert table["v_s"] == pytest.approx(table["v_ext"] + table["v_h"] + table["u"])
    assert table["v_xc"] == pytest.approx(sb.load(output).inversions[1].v_xc(table["x"]))
    assert cli("export", output, "-o", tmp_path / "f.csv", "--run", 9).status == 2


@pytest.mark.slow
def test_pdfs_come_when_asked_for_and_stale_ones_are_named(cli, tmp_path):
    sb.run(CASES / "ring.toml", tmp_path / "out.h5")
    assert cli("plot", tmp_path / "out.h5", "-o", tmp_path, "--pdf").status == 0
    assert {each.stem for each in tmp_path.glob("*.pdf")} == {each.stem for each in tmp_path.glob("*.png")}
    before = (tmp_path / "v_xc.pdf").stat().st_mtime_ns
    done = cli("plot", tmp_path / "out.h5", "-o", tmp_path, "--run", 0)
    assert (
        done.status == 0 and "v_xc.pdf" in done.err and (tmp_path / "v_xc.pdf").stat().st_mtime_ns == before
    )
    done = cli("plot", tmp_path / "out.h5", "-o", tmp_path, "--pdf")
    assert done.status == 0 and not done.err and (tmp_path / "v_xc.pdf").stat().st_mtime_ns > before


@pytest.mark.parametrize("name", ["honeycomb", "chain", *long("crystal")])
@pytest.mark.slow
def test_every_example_converges_and_plots(name, cli, tmp_path):
    assert cli("example", name, "-o", tmp_path / "case.toml").status == 0
    assert cli("run", tmp_path / "case.toml", "-o", tmp_path / "out.h5").status == 0
    assert "bands.png" in cli("plot", tmp_path / "out.h5", "-o", tmp_path).out


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("electrons = 4", "electorns = 4", "did you mean 'electrons'"),
        ("[inversion]", "[inversoin]", "did you mean 'inversion'"),
        ("electrons = 4", "electrons = 3", "electrons"),
        ("electrons = 4", "electrons = 40", "g_cut"),
        ("electrons = 4", 'electrons = "four"', "system.electrons"),
        ("gamma = 0.8", "gamma = 0", "system.gamma"),
        ("gamma = 2.0", "gamma = [1, -1]", "inversion.gamma"),
        ("cos = 1.2", "cos = nan", "cos"),
        ("lattice = 3.1", "lattice = [[1, 2], [2, 4]]", "lattice is singular"),
        ("g_cut = 4", "g_cut = 1e9", "g_cut"),
        ("g_cut = 4", "g_cut = 200000\nmatrix_free = false", "Lower g_cut"),
        ("n_bvk = 3", "n_bvk = 10000000", "n_bvk"),
        ("n_bvk = 3", "n_bvk = [3, 3]", "n_bvk"),
        ("epsilon = [1, 0.05]", "epsilon = 0", "epsilon"),
        ("epsilon = [1, 0.05]", "epsilon = []", "epsilon"),
        ('"fourier"', '"furier"', "did you mean 'fourier'"),
        ("xi = 0.6", "xi = ", "line"),
        ("[inversion]", '[reference]\nkind = "file"\npath = "none.dat"\n[inversion]', "none.dat"),
    ],
)
def test_bad_input_is_named_before_any_work(old, new, named, cli, tmp_path):
    done = cli("run", write(tmp_path, RING.replace(old, new)), "-o", tmp_path / "out.h5")
    assert done.status == 2 and named in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_nothing_is_overwritten_unasked(cli, tmp_path):
    case, output = write(tmp_path, RING), tmp_path / "out.h5"
    assert cli("run", case, "-o", tmp_path / "no" / "out.h5").status == 2
    assert cli("run", case, "-o", case, "--force").status == 2
    output.write_text("my notes")
    assert cli("run", case, "-o", output).status == cli("show", output).status == 2
    assert output.read_text() == "my notes" and case.read_text() == RING
    assert cli("run", case, "-o", output, "--force").status == 0
    before = output.read_bytes()
    assert cli("run", write(tmp_path, "# a comment\n" + RING), "-o", output).status == 0
    done = cli("run", write(tmp_path, RING.replace("3.1", "3.2")), "-o", output)
    assert done.status == 2 and "another case" in done.err
    assert output.read_bytes() == before


def test_an_unconverged_run_is_marked_and_the_others_are_kept(cli, tmp_path):
    text = RING.replace("[1, 0.05]", "[100, 1e-9]") + 'method = "diis"\nmax_iterations = 40\n'
    done = cli("run", write(tmp_path, text), "-o", tmp_path / "out.h5")
    assert done.status == 3 and "NOT CONVERGED" in done.out
    assert [run.converged for run in sb.load(tmp_path / "out.h5").inversions] == [True, False]
    assert cli("export", tmp_path / "out.h5", "-o", tmp_path / "f.csv").status == 3


def test_an_unconverged_reference_taints_its_inversions(cli, tmp_path):
    case = write(tmp_path, RING + "[hartree_fock]\nmax_iterations = 1\n")
    assert cli("run", case, "-o", tmp_path / "out.h5").status == 3
    assert not any(run.converged for run in sb.load(tmp_path / "out.h5").inversions)


def test_each_kind_of_perturbation_gets_q_and_r(tmp_path):
    extra = """truncate = [inf, 3]
noise = [0, 1e-3]
perturbation = [{ kind = "fourier", terms = [{ m = 2, cos = 0.01 }] }]
[analysis]
bands = true
density_matrices = true
norm_gamma = [2.0]
"""
    results = sb.run(write(tmp_path, RING + extra), tmp_path / "out.h5")
    entries = results.summary()["inversions"]
    assert len(entries) == 16
    assert [entry["Q"] is None for entry in entries] == [True] * 2 + [False] * 14
    assert all(e["Q"] + e["R"] >= 1 - 1e-6 and e["Q"] ** 2 + e["R"] ** 2 <= 1 + 1e-6 for e in entries[2:])
    assert results.bands().converged and results.bands(0).energies.shape == (41, 4)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["inversions/3/distance_by_gamma"][0] == pytest.approx(entries[3]["distance"])
        stored = file["comparisons/density_matrix_distance"][0, 2]
    assert stored == pytest.approx(sb.density_matrix_distance(*results.inversions[0:3:2]))


def test_plain_h5py_reads_a_result(tmp_path):
    sb.run(CASES / "ring.toml", tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["format_version"] == 5 and b"hartree" in file.attrs["units"]
        assert file["case/text"][()].decode() == RING
        mean = file["hartree_fock/density"][()][file["basis/field_m"][:, 0] == 0]
    assert mean == pytest.approx(4 / 3.1)


def test_results_survive_saving_and_loading(tmp_path):
    basis = chain()
    state = sb.hartree_fock(basis)
    result = sb.invert(basis, state.density)
    sb.save(tmp_path / "out.h5", hartree_fock=state, inversions=[result])
    loaded = sb.load(tmp_path / "out.h5")
    (again,) = loaded.inversions
    assert loaded.hartree_fock.energy == state.energy and again.errors == result.errors
    assert np.array_equal(again.orbitals, result.orbitals) and (again.v_xc - result.v_xc).norm() == 0
    assert np.array_equal(again.scan.change, result.scan.change) and again.notes == result.notes
    with pytest.raises(sb.InputError, match="overwrite"):
        sb.save(tmp_path / "out.h5", hartree_fock=state)


@pytest.mark.slow
def test_the_tasks_of_an_array_merge(cli, tmp_path):
    case, parts = CASES / "confined.toml", [tmp_path / f"{task}.h5" for task in range(4)]
    assert cli("run", case, "-o", parts[0], "--task", "0/3").status == 0
    for task in (1, 2, 3):
        done = cli("run", case, "-o", parts[task], "--task", f"{task}/3", "--reference-from", parts[0])
        assert done.status == 0 and "Hartree-Fock: converged in" not in done.err
    done = cli("merge", *parts[:3], "-o", tmp_path / "all.h5")
    assert done.status == 75 and "UNFINISHED: 6" in done.out
    assert cli("merge", parts[3], "-o", tmp_path / "all.h5").status == 0
    assert_matches(json.loads(cli("show", tmp_path / "all.h5", "--json").out), "confined")


@pytest.mark.slow
def test_info_and_selftest(cli, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    report = execute("info").stdout  # apart, as it loads MPI without starting it
    assert all(word in report for word in ("backend", "MPI", "HDF5", "threads"))
    done = cli("selftest")
    assert done.status == 0 and "all checks passed" in done.out


def test_help_loads_no_numerical_library():
    done = execute("--help", environment={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0 and "argparse" in done.stderr and "numpy" not in done.stderr


@pytest.mark.slow
def test_a_study_runs_is_reused_and_can_be_edited(cli, tmp_path):
    (tmp_path / "cases").mkdir()
    case = tmp_path / "cases" / "negative.toml"
    case.write_text((CASES / "negative.toml").read_text())
    done = cli("paper", "negative", "-o", tmp_path)
    assert done.status == 0 and "holds" in done.err
    assert "negative: reused" in cli("paper", "negative", "-o", tmp_path).err
    case.write_text(case.read_text().replace("cos = 1.5", "cos = 0.5"))
    assert cli("paper", "negative", "-o", tmp_path).status == 0
    assert '<td class="FAILS">' in (tmp_path / "index.html").read_text()
    assert len(list((tmp_path / "results").glob("negative*.h5"))) == 2


@pytest.mark.slow
@pytest.mark.long
def test_the_whole_paper_converges(tmp_path):
    done = execute("paper", "-o", tmp_path, environment={"OMP_NUM_THREADS": "2"})
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "index.html").read_text()
    verdicts = [
        (study.parent.name, claim["statement"], claim["holds"])
        for study in tmp_path.glob("*/findings.json")
        for claim in json.loads(study.read_text())["claims"]
    ]
    failing = {(study, statement[:5]) for study, statement, holds in verdicts if not holds}
    assert failing == {(study, start) for study in ("model", "confined") for start in ("α = 1", "ξ = 1")}
    assert page.count('<td class="FAILS">') == 4 and len(verdicts) >= 18
    assert "not tested" not in page and page.count("<img") == len(list(tmp_path.glob("*/*.pdf"))) >= 20


def test_split_xc_gives_the_exchange_potential_of_two_electrons(cli, tmp_path):
    """Two electrons have v_x = -v_H / 2 of their Hartree-Fock density, whatever density is inverted."""
    x = np.arange(48) * 5.0 / 48
    np.savetxt(tmp_path / "rho.dat", np.c_[x, 0.4 + 0.1 * np.cos(2 * np.pi * x / 5 - 0.7)])
    flags = "--nucleus", 1, 1.3, "--epsilon", 1e-9, "--g-cut", 60
    assert cli("invert", tmp_path / "rho.dat", "-o", tmp_path / "plain.h5", *flags).status == 0
    assert sb.load(tmp_path / "plain.h5").inversions[0].v_x is None
    assert cli("invert", tmp_path / "rho.dat", "-o", tmp_path / "out.h5", *flags, "--split-xc").status == 0
    results = sb.load(tmp_path / "out.h5")
    (run,) = results.inversions
    assert np.ptp((run.v_x + results.hartree_fock.v_h / 2)(x)) < 1e-4
    assert np.ptp(run.v_c(x)) > 0.1 and (run.v_x + run.v_c - run.v_xc).norm("L2") < 1e-12
