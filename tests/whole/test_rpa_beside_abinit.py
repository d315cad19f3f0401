"""The RPA energy and the G₀W₀ self-energy at the band edges, against ABINIT's at equal settings."""

import re

import numpy as np
import pytest
from crystals import silicon

import sable_hpc as sb
from sable_hpc.basis.waves import sphere
from sable_hpc.benchmark.abinit import correlation_energy, run_abinit, silicon_input
from sable_hpc.benchmark.measure import Unavailable
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.solvers.rpa.screening import Pairing, Screening
from sable_hpc.solvers.rpa.self_energy import Edge, self_energies
from sable_hpc.solvers.rpa.spectrum import Spectrum

BANDS = 166  # of 169 at Γ. ABINIT takes as many at every k, and these part no degenerate levels.
SELF_ENERGY = """ndtset 5 gw_icutcoul 7 fftgw 31
optdriver4 3 getwfk4 2 gwcalctyp4 2 nfreqre4 4 freqremax4 0.1
optdriver5 4 getwfk5 2 getscr5 4 gwcalctyp5 2 ecutsigx5 24 nomegasrd5 3
nkptgw5 2 kptgw5 0 0 0 .5 .5 0 bdgw5 2 4 5 6"""


class Centred(Pairing):
    """ABINIT cuts the response at |G|, and not at |q + G|. So no operation may move q by a G."""

    def __init__(self, basis):
        super().__init__(basis)
        every = self.symmetry.operations
        self.symmetry.keeping = lambda q: [each for each in every if np.allclose(q @ each.matrix, q)]

    def waves(self, transfer, cut):
        m = sphere(self.basis.system.cell, (2 * cut) ** 0.5)
        return m[np.argsort(m.any(axis=1), kind="stable")]


@pytest.mark.slow
@pytest.mark.long
def test_abinit_has_the_same_energy_and_self_energies(tmp_path, monkeypatch):
    try:
        output = run_abinit(silicon_input(2, 6, 2, BANDS, 24).replace("ndtset 3", SELF_ENERGY), tmp_path)[0]
    except Unavailable as reason:
        pytest.skip(str(reason))
    solve = Spectrum.solve
    monkeypatch.setattr(
        Spectrum, "solve", lambda *given: [each.bands(slice(BANDS)) for each in solve(*given)]
    )
    state = sb.kohn_sham(silicon(2, 6), stability=False)
    screening = Screening(Centred(state.basis), state.basis.vector(state.v_local_components))
    frequencies = screening.frequencies(1e-8)
    energy = sum(
        each.weight * screening.dielectric(each, screening.waves(each, 2, head=False), frequencies)[0]
        for each in screening.pairing.transfers
    )
    edges = [Edge.at(screening, 0, np.array([x, x, 0]), not x) for x in (0.0, 0.5)]
    ours = self_energies(screening, edges, 2) / ELECTRONVOLT
    theirs = np.array([each.split()[3:5] for each in re.findall(r"Band +E0.*\n(.*)", output)], dtype=float)
    assert energy == pytest.approx(correlation_energy(output), abs=2e-6)
    (limit,) = [each for each in screening.pairing.transfers if each.approach]
    inverse = (
        1 + screening.dielectric(limit, screening.waves(limit, 2), frequencies.with_static())[1][0, 0, 0]
    )
    constant = float(re.findall(r"dielectric constant = *(\S+)", output)[0])
    assert 1 / inverse == pytest.approx(constant, rel=1e-3)
    # Its stand-in for w(0) is another, which the valence edge's exchange shows.
    singular = theirs[0, 0] - ours[0, 0]
    ours += singular * np.array([[1, -(1 - inverse) / 2], [0, (1 - inverse) / 2]])
    assert ours[1, 0] == pytest.approx(theirs[1, 0], abs=1e-3)
    assert ours[:, 1] == pytest.approx(theirs[:, 1], abs=0.025)
    assert np.diff(ours.sum(axis=1)) == pytest.approx(np.diff(theirs.sum(axis=1)), abs=5e-3)
