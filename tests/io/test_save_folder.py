"""What an exported pw.x folder holds and may replace; and the grids of the other exports."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from crystals import metal, solved_silicon, upf_2
from support import chain, free, sheet

import sable_hpc as sb
from sable_hpc.io.codes.upf import read_upf
from sable_hpc.io.codes.upf_writer import upf_files
from sable_hpc.model.units import ELECTRONVOLT


def listed(save, tag):
    found = re.findall(rf"<{tag}[ >][^<]*", (save / "data-file-schema.xml").read_text())
    return np.array([each.partition(">")[2].split() for each in found], float)


def density_of_orbitals(save, volume, shape):
    filled, total = listed(save, "occupations size=\\S+?(?=>)"), 0
    for number, occupations in enumerate(filled, 1):
        with h5py.File(save / f"wfc{number}.hdf5") as file:
            box = np.zeros((len(occupations), *shape), complex)
            box[:, *file["MillerIndices"][()].T] = file["evc"][()].view(complex)
        total += np.tensordot(occupations, np.abs(np.fft.ifftn(box, axes=(1, 2, 3), norm="forward")) ** 2, 1)
    return 2 * total / len(filled) / volume


def test_a_metals_unfolded_orbitals_have_its_density(tmp_path):
    state = sb.kohn_sham(metal(3, e_cut=4), temperature=0.03, aufbau="global", stability=False)
    state.export(save := tmp_path / "ks.save")
    found = density_of_orbitals(save, state.basis.system.cell.volume, (16, 16, 16))
    assert np.abs(found - state.density.sample(16)[1]).max() < 1e-7
    assert listed(save, "fermi_energy").item() == pytest.approx(state.fermi_level, abs=1e-7)


def test_the_levels_less_v_xc_do_not_depend_on_its_constant(cli, tmp_path):
    state, result = solved_silicon()
    # A count that is slightly off, as an ultrasoft density's is, gives v_s a constant that v_xc lacks.
    shifted = replace(result, v_s_components=result.v_s_components.with_scalar(result.v_s + 0.01))
    shifted.save(tmp_path / "si.h5")
    done = cli("export", tmp_path / "si.h5", "-o", tmp_path / "ks.save", "--mesh", 1, 1, 2, "--bands", 5)
    assert done.status == 0 and "names no functional" in done.out
    state.export(tmp_path / "lda.save", mesh=(1, 1, 2), bands=5)
    result.with_gauge(homo=1.0).export(tmp_path / "one.save", mesh=(1, 1, 2), bands=5)
    levels, rest = [], []
    for save in (tmp_path / f"{name}.save" for name in ("ks", "lda", "one")):
        rows = [line.split() for line in (save / "vxc.dat").read_text().splitlines()]
        levels.append(listed(save, "eigenvalues").ravel())
        rest.append(levels[-1] - ELECTRONVOLT * np.array([row[2] for row in rows if len(row) == 4], float))
    assert levels[0] == pytest.approx(levels[1], abs=1e-3) and levels[2][3] == pytest.approx(1)
    assert rest[0] == pytest.approx(rest[2], abs=1e-7) and rest[0] == pytest.approx(rest[1], abs=1e-3)
    again = sb.read_calculation(tmp_path / "ks.save", n_bvk=2)
    assert (again.density - result.density).norm() < 1e-10 and (
        again.basis.v_ext - result.v_ext
    ).norm() < 1e-8


def test_only_an_earlier_export_is_replaced(tmp_path):
    result, save = solved_silicon()[1], tmp_path / "ks.save"
    result.export(save, mesh=(2, 1, 1), bands=4)
    (save / "notes.txt").write_text("mine")
    result.export(save, mesh=1, bands=4)
    assert (save / "notes.txt").exists() and not (save / "wfc2.dat").exists()
    (save / "data-file-schema.xml").write_text("<qes:espresso> of pw.x")
    with pytest.raises(sb.InputError, match="not a Kohn-Sham system of ours"):
        result.export(save, mesh=1)
    (save / "data-file-schema.xml").unlink()
    with pytest.raises(sb.InputError, match="other files"):
        result.export(save, mesh=1)
    for options in ({"bands": 3}, {"bands": 10**4}, {"mesh": (2, 2)}, {"mesh": 99}, {"field": "v_s"}):
        with pytest.raises(sb.InputError, match=next(iter(options))):
            result.export(tmp_path / "other.save", **options)
    with pytest.raises(sb.InputError, match="mesh is only"):
        result.export(tmp_path / "v.cube", mesh=2)
    with pytest.raises(sb.InputError, match="atoms"):
        sb.hartree_fock(chain()).export(tmp_path / "other.save")
    assert [each.name for each in tmp_path.iterdir()] == ["ks.save"]


def test_a_upf_file_is_passed_on_whole_or_else_written_from_its_tables(tmp_path):
    text = upf_2().replace("</UPF>", '<PP_CHI.1 l="1" occupation="1">\n</PP_CHI.1>\n</UPF>')
    (tmp_path / "Al.upf").write_text(text)
    systems = (
        sb.System(lattice=7 * np.eye(3), atoms=[("Al_top", (0, 0, 0))], pseudopotentials=each)
        for each in (tmp_path / "Al.upf", read_upf(upf_2()))
    )
    whole, written = (upf_files(each)["Al_top"] for each in systems)
    assert (whole.text, whole.label, whole.orbitals) == (text, "Al1", 3) and written.orbitals >= 4
    ours, theirs = read_upf(written.text), read_upf(upf_2())
    momenta = np.array([[0.3, 0.5, 1.0], [0.9, -0.2, 0.1]])
    matrices = [
        each.form_factors(momenta).T @ each.between_rows(each.coupling) @ each.form_factors(momenta)
        for each in (ours, theirs)
    ]
    assert matrices[0] == pytest.approx(matrices[1]) and ours.core == pytest.approx(theirs.core)
    assert ours.weights @ ours.atomic_density == pytest.approx(3, abs=0.1)


def test_a_grid_is_the_sources_own_unless_another_is_asked_for(cli, tmp_path):
    state = free(sheet())
    sb.invert(state.basis, state.density.sample((18, 20))[1], epsilon=1e-2).save(path := tmp_path / "out.h5")
    for words, shape in (([], [18, 20]), (["--points", 5, 6], [5, 6]), (["--points", 4], [4, 4])):
        assert cli("export", path, "-o", tmp_path / "v.cube", *words).status == 0
        assert [int(line.split()[0]) for line in (tmp_path / "v.cube").read_text().splitlines()[3:5]] == shape
    assert cli("export", path, "-o", tmp_path / "v.cube", "--points", 5, 6, 7).status == 2
