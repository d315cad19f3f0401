"""A large cell's orbitals stay shared among the ranks, in checkpoints and in the file."""

import sys

import numpy as np
import pytest
from support import FEATURES, KILLED_AT_STEP, execute

import sable_hpc as sb
from sable_hpc.basis.sizes import Size
from sable_hpc.io.store import large_arrays
from sable_hpc.runtime import stored_rows

CASE = FEATURES / "large-cell.toml"
# It kills a rank at the given step, and fails if orbitals are ever gathered.
NEVER_WHOLE = f"""
from sable_hpc.inversion import path
from sable_hpc.basis import layout
from sable_hpc.runtime import stored_rows
layout.LargeLayout.leave = stored_rows.Share.whole = stored_rows.OnDisk.whole = None
path._SAVING_INTERVAL = 0
{KILLED_AT_STEP}
"""
IN_PYTHON = """
import sys
from mpi4py import MPI
import sable_hpc as sb
from sable_hpc.public import results
loaded = sb.load(sys.argv[1]).ground_state
basis = sb.PlaneWaveBasis(loaded.basis.system, e_cut=loaded.basis.e_cut, comm=MPI.COMM_WORLD, backend="numpy")
state = sb.kohn_sham(basis, functional=loaded.functional, start=loaded, stability=False)
assert MPI.COMM_WORLD.rank or state.orbitals.shape == loaded.orbitals.shape  # one rank alone may ask
results.leaves_room_for_whole_orbitals = lambda *_: False
shared = sb.kohn_sham(basis, functional=loaded.functional, start=state, stability=False)
assert len(shared.stored_orbitals.values) < state.orbitals.shape[1]
shared.save(sys.argv[2])
assert (shared.orbitals == sb.load(sys.argv[2]).ground_state.orbitals).all()
"""


def assert_same_orbitals(found, expected):
    assert (
        np.abs(found.orbitals[0] @ found.orbitals[0].conj().T - np.eye(len(found.orbitals[0]))).max() < 1e-10
    )
    assert sb.density_matrix_distance(found, expected) < 1e-4


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return sb.run(CASE, tmp_path_factory.mktemp("large") / "out.h5", backend="numpy")


@pytest.mark.mpi
def test_a_kill_and_a_resume_on_another_layout_of_ranks_gather_no_orbitals(expected, tmp_path):
    case, output = tmp_path / "case.toml", tmp_path / "out.h5"
    case.write_text(CASE.read_text().replace("epsilon = 1e-5", 'epsilon = "auto", guide = "pbe"'))
    for ranks, stage, step in ((3, "ground state", 3), (2, "inversion", 3), (4, "inversion", -1)):
        words = stage, step, "run", case, "-o", output, "--checkpoint", 0, "--backend", "numpy"
        done = execute(*words, ranks=ranks, command=[sys.executable, "-c", NEVER_WHOLE])
        assert (done.returncode == 0) == (step < 0), done.stderr
        assert ("resumes" in done.stderr) == (ranks != 3) and "Traceback" not in done.stderr
        assert bool(list(tmp_path.glob("*.parts/*.piece"))) == (step > 0)
    found = sb.load(output)
    assert_same_orbitals(found.ground_state, expected.ground_state)
    assert_same_orbitals(found.inversions[0], sb.invert(expected.ground_state, guide="pbe"))


@pytest.mark.mpi
def test_in_python_any_layout_keeps_its_shares_only_where_it_must(expected, tmp_path):
    done = execute(expected.path, tmp_path / "out.h5", ranks=3, command=[sys.executable, "-c", IN_PYTHON])
    assert done.returncode == 0, done.stderr
    assert_same_orbitals(sb.load(tmp_path / "out.h5").ground_state, expected.ground_state)
    assert [each.name for each in tmp_path.iterdir()] == ["out.h5"]


def test_large_orbitals_are_read_when_they_are_asked_for(tmp_path, monkeypatch):
    path = tmp_path / "out.h5"
    sb.run(FEATURES / "silicon.toml", path, backend="numpy")
    small = sb.load(path).inversions[0].orbitals
    monkeypatch.setattr(large_arrays, "PIECE_BYTES", 1000)
    monkeypatch.setattr(stored_rows, "PIECE_BYTES", 3 * small[0, 0].nbytes)  # so that pieces span two blocks
    (result,) = sb.run(FEATURES / "silicon.toml", path, backend="numpy", force=True).inversions
    assert isinstance(result.stored_orbitals, stored_rows.OnDisk)
    content = bytearray(path.read_bytes())
    path.unlink()
    result.save(tmp_path / "copy.h5")
    assert np.array_equal(result.orbitals, small)
    assert np.array_equal(sb.load(tmp_path / "copy.h5").inversions[0].orbitals, small)
    content[content.index(small[-1, -1].tobytes()) + 6] ^= 1
    path.write_bytes(content)
    with pytest.raises(sb.InputError, match="checksum"):
        sb.load(path)


def test_the_memory_estimate_follows_what_was_measured_and_falls_with_the_ranks():
    def silicon(cells, ranks):
        occupied, waves = 16 * cells, round(9315 * cells / 8)
        sizes = {"plane_waves": waves, "components": 8 * waves, "grid_points": 17 * waves}
        counts = {"bands": occupied + occupied // 10, "projectors": 144 * cells}
        blocks = {"k_points": 1, "local_k_points": 1, "has_large_blocks": True, "team": ranks}
        return Size(**sizes, **counts, **blocks, dense=False, has_atoms=True).peak_bytes

    measured = {1: 464, 2: 333, 4: 264, 8: 236}  # MB, of the benchmark's part `large_cell`
    assert {ranks: silicon(8, ranks) / 1e6 for ranks in measured} == pytest.approx(measured, rel=0.3)
    assert silicon(64, 256) < 2e9 < silicon(64, 8)
