"""Figures fit a journal's column, and say in words what they cannot show."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import solved_silicon
from matplotlib.text import Text
from support import FEATURES

import sable_hpc as sb
from sable_hpc.analysis.bands import DRAWN, bands_to
from sable_hpc.io.outputs import Writer
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.plots.chart import Chart, Curve, Panel, draw_chart, save_charts
from sable_hpc.plots.levels import bands_chart

X = np.linspace(0, 1, 101)


def test_no_label_is_clipped_and_no_footer_is_drawn():
    curves = [Curve(f"a curve with a long name, number {n}", X, n * X) for n in range(5)]
    label = "a quantity whose name is far too long for one line (hartree per cell)"
    chart = Chart(
        "long", "Lines.", [Panel(label, label, curves, title=label)] * 2, footnote="Not shown: all else."
    )
    figure = draw_chart(chart)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (
        figure.get_figwidth() == 3.4
        and (drawn.min >= 0).all()
        and (drawn.max <= figure.get_size_inches()).all()
    )
    assert not any("Not shown" in each.get_text() for each in figure.findobj(Text))
    assert figure.caption == "Lines. Not shown: all else."


def test_a_nucleus_does_not_set_the_scale():
    errors = 0.1 + 20 * np.exp(-((X / 0.05) ** 2))
    low, high = (
        draw_chart(Chart("v", "", [Panel("x", "v", [Curve("v", X, X, error=errors)])])).axes[0].get_ylim()
    )
    assert -0.3 < low < -0.1 and 1.1 < high < 1.3


def test_a_caption_that_the_user_has_rewritten_is_kept(tmp_path):
    charts = [Chart("line", "A line.", [Panel("x", "y", [Curve("y", X, X)])])]
    for _ in range(2):
        save_charts(charts, tmp_path, Writer(), pdf=False)
    (tmp_path / "line.txt").write_text((tmp_path / "line.txt").read_text().replace("A line", "My line"))
    with pytest.raises(sb.InputError, match=r"line\.txt"):
        save_charts(charts, tmp_path, Writer(), pdf=False)


def test_a_potential_in_electronvolts_with_named_curves_and_bare_atoms():
    result = solved_silicon()[1]
    hartree, ev = (result.plot(unit=unit) for unit in (None, "eV"))
    assert ev.axes[0].lines[0].get_ydata() == pytest.approx(
        hartree.axes[0].lines[0].get_ydata() / ELECTRONVOLT
    )
    assert "(eV)" in ev.axes[0].get_ylabel() and "90% confidence band" in ev.caption
    assert [each.get_text() for each in ev.legends[0].texts] == [r"$v_{\mathrm{xc}}$", "Si"]
    assert not any("Si" in each.get_text() for each in ev.axes[1].texts)


def test_bands_have_their_errors_and_their_edges():
    result = solved_silicon()[1]
    structure = bands_to(DRAWN, result, [[0, 0, 0], [0, 0.5, 0.5]], 12, 2)
    bands, lines, points = bands_chart(result, {"Kohn-Sham": structure}).panels[0].curves
    assert bands.error == pytest.approx(structure.errors / ELECTRONVOLT)
    assert lines.y[0] == pytest.approx([0, result.fundamental_gap / ELECTRONVOLT], abs=1e-3)
    assert points.x[0] == 0 and 0.7 < points.x[1] / structure.distance[-1] < 1
    metal = replace(result, fundamental_gap=-0.01)
    assert bands_chart(metal, {"Kohn-Sham": structure}).panels[0].curves[-1].label == "Fermi level"


def test_a_magnet_shows_the_difference_of_its_spins(tmp_path):
    result = sb.run(FEATURES / "radical.toml", tmp_path / "out.h5").inversions[-1]
    both, difference = result.plot().axes[:2]
    up, down = (line.get_ydata() for line in both.lines[:2])
    assert difference.lines[0].get_ydata() == pytest.approx(up - down) and np.ptp(up - down) > 1e-3
