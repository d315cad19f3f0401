"""The reference cases, by every route that one process can take."""

import json

import pytest
from support import CASE_NAMES, CASES, PARAMETERS, assert_matches, matrix_free_case, slow

import sable_hpc as sb


@pytest.mark.parametrize("name", [*sorted({*CASE_NAMES} - {"solid"}), *slow("solid")])
def test_default_settings_match(name, cli, tmp_path):
    assert cli("run", CASES / f"{name}.toml", "-o", tmp_path / "out.h5").status == 0
    assert_matches(json.loads(cli("show", tmp_path / "out.h5", "--json").out), name)


@pytest.mark.parametrize("name", [*sorted({*CASE_NAMES} - {"paper", "solid"}), *slow("paper", "solid")])
def test_matrix_free_matches(name, tmp_path):
    results = sb.run(matrix_free_case(name, tmp_path), tmp_path / "out.h5")
    assert results.basis.matrix_free
    assert_matches(results.summary(), name)


@pytest.mark.parametrize("name", CASE_NAMES)
@pytest.mark.slow
@pytest.mark.long
def test_every_run_matches_from_a_cold_start(name, tmp_path):
    results = sb.run(CASES / f"{name}.toml", tmp_path / "out.h5")
    summary = results.summary()
    for entry, warm in zip(summary["inversions"], results.inversions, strict=True):
        options = {key: entry[key] for key in PARAMETERS if key != "truncate"}
        cold = sb.invert(results.basis, warm.reference, **options)
        assert cold.converged
        entry.update(distance=cold.distance, gap=cold.gap, vxc_norm=cold.vxc_norm)
    assert_matches(summary, name)


@pytest.mark.parametrize(
    "lines", ['method = "diis"', 'method = "diis"\ndiis_error = "averaged"', 'method = "rotation"']
)
def test_the_papers_methods_match_on_the_ring(lines, tmp_path):
    case = tmp_path / "ring.toml"
    case.write_text(f"{(CASES / 'ring.toml').read_text()}{lines}\n[hartree_fock]\n{lines}\n")
    summary = sb.run(case, tmp_path / "out.h5").summary()
    assert {run["method"] for run in summary["inversions"]} == {lines.split('"')[1]}
    assert_matches(summary, "ring")
