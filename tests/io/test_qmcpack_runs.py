"""Folders of QMCPACK and Nexus: which files belong to a run, and what their settings mean."""

import gzip
import shutil
import tracemalloc
from dataclasses import replace

import h5py
import many_body_files as files
import numpy as np
import pytest
from crystals import DIAMOND, LOPSIDED, silicon
from espresso import DATA_SETS, needs_data_sets
from support import FAULTS
from test_many_body_codes import apart, density

import sable_hpc as sb
from sable_hpc.io import text
from sable_hpc.model.premises import Premise
from sable_hpc.model.units import ANGSTROM, ELECTRONVOLT
from sable_hpc.references.given import as_reference
from sable_hpc.references.grid_premises import failed_premises

SHAPE = (9, 10, 9)


def run(folder, name="dmc.s001", seed=0, shape=SHAPE):
    return files.qmcpack(folder, [[files.bin_means(density(seed), shape) / 2] * 2], LOPSIDED, name=name)


def edit(path, old, new, to=None):
    assert old in path.read_text()
    (path.with_name(to) if to else path).write_text(path.read_text().replace(old, new))


def notes(path):
    return " ".join(sb.read_field(path).notes)


@needs_data_sets
def test_twists_that_stand_for_stars_are_symmetrised(cli, tmp_path):
    flags = "--pseudopotentials", f"Si={DATA_SETS / 'Si.pz-vbc.UPF'}", "--n-bvk", 2, "--e-cut", 4
    path = FAULTS / "qmcpack" / "irreducible" / "vmc.g000.s000.stat.h5"
    assert cli("invert", path, "-o", tmp_path / "out.h5", *flags).status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    assert result.gap / ELECTRONVOLT == pytest.approx(0.62, abs=0.02) and len(result.basis.group) == 48


@pytest.mark.parametrize("reason", ["twists", "noise"])
def test_an_antiferromagnet_is_symmetrised_and_keeps_its_order(reason):
    basis = silicon(1, 2, system={"unpaired": 0})
    first, second = (
        basis.fields.field(np.exp(-basis.fields.g_squared) * basis.fields.phases(-at))
        / basis.system.cell.volume
        for at in basis.system.positions
    )
    clean = [(4 * (first + second)).sample(12)[1], (first - second).sample(12)[1]]
    noise = 1e-4 * np.random.default_rng(0).normal(size=(2, 12, 12, 12))
    values, spin = clean + noise - noise.mean(axis=(1, 2, 3), keepdims=True)
    samples = sb.model.samples.Samples(values, basis.system.cell, np.zeros(3), magnetisation=spin)
    stated = {"needs_symmetrising": True} if reason == "twists" else {"errors": np.full_like(values, 1e-4)}
    found = as_reference(basis, replace(samples, **stated))
    assert len(found.basis.group) == 24 and len(as_reference(basis, samples).basis.group) == 1
    assert found.components.polarisation.sample(12)[1] == pytest.approx(clean[1], abs=2e-4)


def test_a_missing_weight_is_refused_by_name():
    with pytest.raises(sb.InputError, match=r"dmc\.g000\.twist_info\.dat is missing"):
        sb.read_field(FAULTS / "qmcpack" / "one-weight-missing" / "dmc.g001.s001.stat.h5")


@pytest.mark.parametrize(("gone", "given"), [(0, 1), (1, 0), (2, 0)])
def test_a_missing_twist_is_refused_by_name(gone, given, tmp_path):
    folder = shutil.copytree(FAULTS / "qmcpack" / "irreducible", tmp_path / "run")
    (folder / f"vmc.g00{gone}.s000.stat.h5").unlink()
    with pytest.raises(sb.InputError, match=rf"vmc\.g00{gone}\.s000\.stat\.h5 is missing"):
        sb.read_field(folder / f"vmc.g00{given}.s000.stat.h5")


def test_a_twist_of_another_crystal_is_refused_by_name(tmp_path):
    folder = shutil.copytree(FAULTS / "qmcpack" / "irreducible", tmp_path / "run")
    edit(folder / "vmc.g002.in.xml", "-2.565 2.565", "-2.5 2.565")
    with pytest.raises(sb.InputError, match=r"vmc\.g002\.s000\.stat\.h5 is no twist"):
        sb.read_field(folder / "vmc.g000.s000.stat.h5")


def test_runs_that_are_named_after_elements_are_no_twists(tmp_path):
    path = run(tmp_path, "Mg1.s001")
    run(tmp_path, "Mg2.s001", seed=1)
    assert apart(sb.read_field(path), density()) < 1e-5


def test_an_old_copy_of_the_input_is_not_used(tmp_path):
    path = run(tmp_path)
    edit(tmp_path / "dmc.in.xml", "9 10 9", "10 9 9", to="backup.xml")
    assert apart(sb.read_field(path), density()) < 1e-5 and "dmc.in.xml" in notes(path)
    (tmp_path / "dmc.in.xml").rename(tmp_path / "new.xml")
    with pytest.raises(sb.InputError, match=r"backup\.xml and new\.xml"):
        sb.read_field(path)


def test_twists_as_separate_jobs_and_the_mean_of_qdens(tmp_path):
    for twist in (0, 1):
        path = run(tmp_path, f"dmc.g00{twist}.s001", seed=twist)
        edit(tmp_path / "dmc.in.xml", 'id="dmc"', f'id="dmc.g00{twist}"', to=f"job{twist}.xml")
    mean = run(tmp_path, "dmc.avg.s001", seed=2)
    (tmp_path / "dmc.in.xml").unlink()
    assert apart(sb.read_field(path), (density(0) + density(1)) / 2) < 1e-5
    assert apart(sb.read_field(mean), density(2)) < 1e-5


def test_each_series_has_the_grid_of_its_own_section(tmp_path):
    shapes = {0: (9, 10, 9), 2: (10, 9, 9), 3: (9, 9, 10)}
    paths = [run(tmp_path, f"dmc.s00{series}", shape=shape) for series, shape in shapes.items()]
    first, second = (
        f'<qmc><estimator type="SpinDensity"><parameter name="grid">{a} {b} {c}</parameter></estimator></qmc>'
        for a, b, c in (shapes[0], shapes[2])
    )
    edit(tmp_path / "dmc.in.xml", "</simulation>", f'<loop max="2">{first}</loop>{second}<qmc/></simulation>')
    assert [apart(sb.read_field(path), density()) < 1e-5 for path in paths] == [True] * 3


@pytest.mark.parametrize("saved", ["packed", "utf-16", "capitals", "comment"])
def test_files_as_archivers_and_editors_save_them(saved, tmp_path):
    path, own = run(tmp_path), tmp_path / "dmc.in.xml"
    content = own.read_text()
    own.unlink()
    (tmp_path / "other.xml").write_text('<simulation><project id="other"/></simulation>')
    if saved == "packed":
        (tmp_path / "dmc.in.xml.gz").write_bytes(gzip.compress(content.encode()))
        (path := path.rename(f"{path}.gz")).write_bytes(gzip.compress(path.read_bytes()))
    elif saved == "comment":
        own.write_text(content.replace("?>", f"?><!-- {'notes ' * 2000} -->"))
    else:
        own.with_suffix(".XML").write_text(content, encoding="utf-16" if saved == "utf-16" else "utf-8")
    assert apart(sb.read_field(path), density()) < 1e-5


def test_spinors_give_the_total_density():
    found = sb.read_field(FAULTS / "qmcpack" / "spinor" / "vmc.s000.stat.h5")
    assert found.magnetisation is None and found.integral == pytest.approx(8)
    assert "spin-orbit" in " ".join(found.notes)
    (failed,) = failed_premises(silicon(1, 2), found)
    assert failed.premise == Premise.OPERATORS and "relativistic" in failed.reason


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("</simulationcell>", '<parameter name="bconds">p p n</parameter></simulationcell>', "bconds"),
        ("</simulationcell>", '<parameter name="novel">1</parameter></simulationcell>', "novel"),
        ("</hamiltonian>", '<extpot type="HarmonicExt"/></hamiltonian>', "HarmonicExt"),
    ],
)
def test_a_setting_that_the_inversion_lacks_is_named(old, new, named, tmp_path):
    path = run(tmp_path)
    assert "unknown here" not in notes(path)
    edit(tmp_path / "dmc.in.xml", old, new)
    assert named in notes(path) and not sb.read_field(path).failed_premises  # without atoms it is a model


def test_a_potential_that_a_solid_has_and_the_inversion_lacks_fails_a_premise(tmp_path):
    folder = shutil.copytree(FAULTS / "qmcpack" / "spinor", tmp_path / "run")
    path = folder / "vmc.s000.stat.h5"
    assert not sb.read_field(path).failed_premises
    edit(folder / "vmc.in.xml", "</hamiltonian>", '<extpot type="HarmonicExt"/></hamiltonian>')
    assert [each.premise for each in sb.read_field(path).failed_premises] == [Premise.EXTERNAL_POTENTIAL]


def test_other_particles_are_refused(tmp_path):
    path = run(tmp_path)
    edit(tmp_path / "dmc.in.xml", '<group name="d"/>', '<group name="d" mass="207"/>')
    with pytest.raises(sb.InputError, match="mass 207"):
        sb.read_field(path)


@pytest.mark.parametrize("group", ["magdens", "MagnetizationDensity"])
def test_the_magnetisation_has_the_name_of_its_estimator_or_of_its_type(group, tmp_path):
    folder = shutil.copytree(FAULTS / "qmcpack" / "spinor", tmp_path / "run")
    path, grid = folder / "vmc.s000.stat.h5", '<parameter name="grid">16 16 16</parameter>'
    estimator = f'<estimator type="MagnetizationDensity" name="magdens">{grid}</estimator>'
    edit(folder / "vmc.in.xml", "</hamiltonian>", f"</hamiltonian><estimators>{estimator}</estimators>")
    with pytest.raises(sb.InputError, match="lacks the estimator 'magdens'"):
        sb.read_field(path)
    with h5py.File(path, "r+") as file:
        counts = file["SpinDensity/u/value"][()]
        file[f"{group}/value"] = (counts[:, :, None] * [0.1, 0, -0.2]).reshape(len(counts), -1)
    found = sb.read_field(path)
    assert found.magnetisation_vector == pytest.approx(np.multiply.outer([0.1, 0, -0.2], found.values))


@pytest.mark.parametrize("name", ["dmc.avg.s001.SpinDensity_u+d.CHGCAR", "renamed.CHGCAR"])
def test_the_chgcar_of_qdens_holds_electrons_per_bin(name, tmp_path):
    counts = files.bin_means(density(), SHAPE) * abs(np.linalg.det(LOPSIDED)) / np.prod(SHAPE)
    head = ["None", "1.0", *(" ".join(map(str, row / ANGSTROM)) for row in LOPSIDED), "Si", "1", "cartesian"]
    rows = [*head, "0 0 0", "", "9 10 9", *map(str, counts.ravel(order="F")), ""]
    (tmp_path / name).write_text("\n".join(rows))
    assert apart(sb.read_field(tmp_path / name), density()) < 1e-5


def test_blocks_are_read_one_by_one(tmp_path, monkeypatch):
    path = files.qmcpack(tmp_path, np.ones((1, 2, 16, 16, 16)), DIAMOND)
    with h5py.File(path, "w") as file:
        for spin in "ud":
            file[f"SpinDensity/{spin}/value"] = np.random.default_rng(0).uniform(1, 1.1, (400, 16**3))
    tracemalloc.start()
    sb.read_field(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * path.stat().st_size

    edit(tmp_path / "dmc.in.xml", "16 16 16", "300 300 300")
    monkeypatch.setattr(text, "host_bytes", lambda: 10**9)
    with pytest.raises(sb.InputError, match="GB of memory"):
        sb.read_field(path)
