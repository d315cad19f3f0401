"""What `show` and a finished job print, and in which order."""

import math
import re

import pytest
from support import CASES, FAULTS, FEATURES

import sable_hpc as sb
from sable_hpc.model.rounding import with_error


def joined(text):
    return re.sub(r"\s+", " ", text)


def test_it_leads_with_the_gap_then_the_energies_and_the_warnings(cli, tmp_path):
    (result,) = sb.run(FEATURES / "silicon.toml", tmp_path / "out.h5", backend="numpy").inversions
    text = cli("show", tmp_path / "out.h5").out
    gap = with_error(result.fundamental_gap, result.fundamental_gap_error)
    assert f"Fundamental Kohn-Sham gap in eV: {gap}" in text.splitlines()[1]
    assert f"Kohn-Sham gap on the mesh, in eV: {with_error(result.gap, result.gap_error)}" in text
    places = [
        text.index(each) for each in ("E_xc", "The solver converged", "Not covered", "note:", "residual")
    ]
    assert places == sorted(places) and f"about {result.errors.total:.1e} hartree" in text
    assert max(map(len, text.splitlines())) <= 80 and "-TS" not in text
    numbers = re.findall(r"(?<!± )\b\d\.\d{4,}", text)
    assert len(numbers) > 8 and len({round(float(each), 7) for each in numbers}) == len(numbers)
    assert joined(text).count("wavelength") == 1 and " gap " not in text.partition("Inversions at")[2]
    assert result.wavelength >= 0.95 * 2 * math.pi / math.sqrt(2 * result.basis.e_cut)


@pytest.mark.slow
def test_the_energies_of_a_smeared_density_say_that_they_include_the_entropy(cli, tmp_path):
    assert "include the smearing's -TS" in joined(
        cli("run", FEATURES / "free-moment.toml", "-o", tmp_path / "o.h5").out
    )


def test_a_run_that_did_not_converge_says_so_before_any_number(cli, tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        (CASES / "ring.toml").read_text().replace("[inversion]", "[inversion]\nmax_iterations = 1")
    )
    done = cli("run", case, "-o", tmp_path / "out.h5")
    assert "NOT CONVERGED" in done.out.splitlines()[1] and "The solver converged" not in done.out


def test_each_note_stands_once_whether_or_not_a_summary_follows(cli, tmp_path):
    words = "invert", FAULTS / "box.cube", "-o", tmp_path / "out.h5", "--epsilon", 1e-2, "--force"
    done = cli(*words)
    notes = sb.load(tmp_path / "out.h5").inversions[0].notes
    assert len(notes) > 2 and "note:" in done.out
    for text in (done.err + done.out, cli("show", tmp_path / "out.h5").out):
        assert [joined(text).count(note) for note in notes] == [1] * len(notes)
    last_in_summary = joined(done.out).split("note: ")[-1][:30]
    assert last_in_summary in cli(*words, "--quiet").err
