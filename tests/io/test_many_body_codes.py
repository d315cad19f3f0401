"""The densities of CASTEP, CASINO and QMCPACK."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import many_body_files as files
import numpy as np
import pytest
from crystals import LOPSIDED
from hypothesis import given, settings
from hypothesis import strategies as st

import sable_hpc as sb
from sable_hpc.model.samples import interpolant
from sable_hpc.references.given import as_reference

SHAPE = (12, 10, 15)


@cache
def basis(unpaired=None):
    return sb.PlaneWaveBasis(sb.System(lattice=LOPSIDED, electrons=8, unpaired=unpaired), e_cut=1)


def density(seed=0, electrons=8):
    wave = sb.random_noise(basis().v_ext, 1.0, seed=seed)
    return (0.5 * wave / np.abs(wave.sample()[1]).max() + 1) * (electrons / basis().system.cell.volume)


def apart(samples, field):
    return (as_reference(basis(), samples).density - field).norm() / (field - field.mean).norm()


@pytest.fixture
def samples():
    if not os.environ.get("SABLE_HPC_FORMATS"):
        pytest.skip("set SABLE_HPC_FORMATS to the folder of other programs' sample files")
    return Path(os.environ["SABLE_HPC_FORMATS"])


@pytest.mark.parametrize(
    ("name", "electrons"),
    [
        ("casino/expval.data.gz", 8),
        ("casino/converted.den_fmt.gz", 8),
        ("castep/si.den_fmt.gz", 32),
        ("castep/spin.den_fmt.gz", 1),
        ("qmcpack/dmc.s003.stat.h5", 8),
        ("qdens/dmc.avg.s001.SpinDensity_u+d.xsf", 8),
    ],
)
def test_public_samples_hold_their_electrons(samples, name, electrons):
    found = sb.read_field(samples / name)
    assert found.values.mean() * found.cell.volume == pytest.approx(electrons, rel=1e-4)


def test_a_casino_file_agrees_with_its_public_conversion(samples):
    own, converted = (
        sb.read_field(samples / "casino" / n) for n in ("expval.data.gz", "converted.den_fmt.gz")
    )
    m = np.indices((13, 13, 13)).reshape(3, -1).T - 6
    moved = interpolant(converted.values, m) * np.exp(2j * np.pi * m.sum(axis=1) * 6 / 45)
    ours = interpolant(own.values, m)
    assert (
        min(np.abs(ours - each).max() for each in (moved, moved * np.exp(-4j * np.pi * m.sum(1) * 6 / 45)))
        < 1e-6
    )


@pytest.mark.parametrize("kind", files.KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 99), shape=st.tuples(*[st.integers(9, 14)] * 3))
def test_a_density_without_symmetry_comes_back(kind, seed, shape, tmp_path_factory):
    path = files.written(kind, tmp_path_factory.mktemp("files"), density(seed), shape)
    assert apart(sb.read_field(path), density(seed)) < 1e-5


@pytest.mark.parametrize("kind", files.KINDS[:3])
def test_two_spins_come_back(kind, tmp_path):
    up, down = density(1, 5), density(2, 3)
    path = {
        "castep": lambda: files.castep(tmp_path / "a.den_fmt", [up + down, up - down], SHAPE),
        "casino": lambda: files.casino(tmp_path / "expval.data", [up, down]),
        "qmcpack": lambda: files.qmcpack(
            tmp_path, [[files.bin_means(e, SHAPE) for e in (up, down)]], LOPSIDED
        ),
    }[kind]()
    found = as_reference(basis(2), sb.read_field(path))
    assert (found.components.polarisation - (up - down)).norm() < 1e-6 * up.norm()


def test_twists_warm_up_errors_and_a_supercell(tmp_path):
    tiles, shape, random = (2, 1, 1), (24, 10, 12), np.random.default_rng(0)
    means = [files.bin_means(density(seed), shape, tiles) / 2 for seed in (0, 1, 2)]
    atoms = [("Si", (0.05, 0.2, 0.3)), ("Si", (0.55, 0.2, 0.3))]
    for twist in (0, 1):
        noise = 1e-3 * random.normal(size=(64, 2, *shape))
        blocks = means[twist] + noise - noise.mean(axis=(2, 3, 4), keepdims=True)
        blocks[:9] += means[2] - means[twist]
        path = files.qmcpack(
            tmp_path, blocks, np.diag(tiles) @ LOPSIDED, atoms, f"dmc.g00{twist}.s001", tiles
        )
    found, truth = sb.read_field(path), (density(0) + density(1)) / 2
    assert [atom.position for atom in found.atoms] == [pytest.approx((0.1, 0.2, 0.3))]
    assert found.lattice == pytest.approx(LOPSIDED) and apart(found, truth) < 0.01
    points = found.cell.grid(found.values.shape) + found.origin
    error = found.values - truth(points)
    assert error.std() / np.sqrt(np.mean(found.errors**2)) == pytest.approx(1, abs=0.2)


def test_a_mixed_estimate_is_extrapolated(tmp_path):
    mixed = files.casino(tmp_path / "dmc.data", [(density(0) + density(1)) / 2])
    found = sb.read_field(mixed, vmc=files.casino(tmp_path / "vmc.data", [density(1)]))
    assert apart(found, density(0)) < 1e-9


def test_a_supercell_whose_cells_differ_is_not_folded(tmp_path):
    path = files.castep(tmp_path / "a.den_fmt", [density()], SHAPE)
    with pytest.raises(sb.InputError, match="differs from one to the next"):
        sb.read_field(path, lattice=LOPSIDED * [[0.5], [1], [1]])


@pytest.mark.parametrize("kind", files.KINDS)
@settings(max_examples=25)
@given(at=st.floats(0, 0.95), junk=st.sampled_from([None, b"", b" nan ", b"\xff", b" 99999999999 ", b"\n-"]))
def test_damage_gives_a_message_or_finite_values(kind, at, junk, tmp_path_factory):
    path = files.written(kind, tmp_path_factory.mktemp("files"), density(), (3, 3, 4))
    target = path.with_name("dmc.in.xml") if kind == "qmcpack" and junk is not None else path
    whole = target.read_bytes()
    cut = int(at * len(whole))
    target.write_bytes(whole[:cut] + (b"" if junk is None else junk + whole[cut + 3 :]))
    with pytest.raises(sb.InputError) if junk is None else suppress(sb.InputError):
        assert np.isfinite(sb.read_field(path).values).all()


def test_a_huge_grid_is_refused_before_it_is_made(tmp_path):
    path = files.castep(tmp_path / "a.den_fmt", [density()], (3, 3, 4))
    path.write_text(path.read_text().replace("3 3 4  !", "9000 9000 9000 !"))
    with pytest.raises(sb.InputError, match="limit"):
        sb.read_field(path)
