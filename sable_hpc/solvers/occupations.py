"""Which levels are filled: band by band at each k, or up to one Fermi level at any temperature."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.state import Filling
from sable_hpc.runtime.backend import Array

_DEGENERATE = 1e-9  # hartree; at zero temperature, levels this close share their electrons
_NEGLIGIBLE = 1e-16


def local_aufbau(basis: PlaneWaveBasis, energies: Array) -> Filling:
    """The lowest n/2 bands at every k. `separation` is negative if they overlap the next."""
    every = basis.k.gather(energies[:, basis.occupied - 1 : basis.occupied + 1])
    top, bottom = float(every[:, 0].max()), float(every[:, 1].min())
    occupations = basis.xp.ones((len(energies), basis.occupied))
    return Filling(occupations, basis.occupied, (top + bottom) / 2, separation=bottom - top)


def global_aufbau(basis: PlaneWaveBasis, energies: Array, temperature: float) -> Filling:
    """The lowest levels of the whole mesh, or Fermi-Dirac occupations."""
    insulator = local_aufbau(basis, energies)
    if temperature == 0 and insulator.separation > _DEGENERATE:
        return insulator
    xp, every = basis.xp, basis.k.gather(energies)
    counts = xp.rint(basis.k.all_weights * len(basis.k.whole))[:, None] * xp.ones_like(every)
    f, level, separation = _lowest_levels(xp, every, counts, basis.occupied * len(basis.k.whole))
    entropy = 0.0
    if temperature > 0:
        f, shift, mixing = _fermi_dirac(xp, (every - level) / temperature, counts, f)
        level += temperature * shift
        entropy = 2 * float((counts * mixing).sum()) / len(basis.k.whole)
    active = int((f.max(axis=0) > _NEGLIGIBLE).sum())
    full = int((f.min(axis=0) >= 1 - _NEGLIGIBLE).sum())
    return Filling(f[basis.k.mine, :active], full, level, temperature, entropy, separation)


def _lowest_levels(xp: Array, energies: Array, counts: Array, places: int) -> tuple[Array, float, float]:
    order = xp.argsort(energies.ravel())
    levels, filled = energies.ravel()[order], xp.cumsum(counts.ravel()[order])
    last = int((filled < places).sum())
    top = float(levels[last])
    below, shared = energies < top - _DEGENERATE, xp.abs(energies - top) <= _DEGENERATE
    fraction = (places - float((counts * below).sum())) / float((counts * shared).sum())
    above = float(levels[min(last + 1, len(levels) - 1)]) - top
    if fraction == 1:
        return 1.0 * below + shared, top + above / 2, above
    # One partly filled level, of k and -k together, moves smoothly until it meets a neighbour.
    separation = min(above, top - float(levels[last - 1]) if last else above)
    return below + fraction * shared, top, separation if int(shared.sum()) == 1 else 0.0


def _fermi_dirac(xp: Array, scaled: Array, counts: Array, cold: Array) -> tuple[Array, float, Array]:
    """Occupations, the Fermi level's shift in units of T, and each level's entropy."""
    low, high, shift = float(scaled.min()) - 40, float(scaled.max()) + 40, 0.0
    for _ in range(200):
        x = xp.clip(scaled - shift, -700, 700)
        f, holes = 1 / (1 + xp.exp(x)), 1 / (1 + xp.exp(-x))
        # Electrons gained less holes made, so that a gap does not drown the balance in round-off.
        excess = float((counts * ((1 - cold) * f - cold * holes)).sum())
        slope = float((counts * f * holes).sum())
        if abs(excess) <= 2e-15 * slope + 1e-18 or high - low < 1e-14:
            break
        low, high = (low, shift) if excess > 0 else (shift, high)
        guess = shift - max(-10.0, min(10.0, excess / max(slope, 1e-300)))
        shift = guess if low < guess < high else (low + high) / 2
    return f, shift, xp.log1p(xp.exp(-xp.abs(x))) + xp.abs(x) * xp.minimum(f, holes)
