"""The length of a Newton step up a concave function that may have a kink on the way."""

from collections.abc import Callable

_MAX_PROBES = 12


def concave_search(
    probe: Callable[[float], tuple[float, float]], slope: float, length: float, noise: float
) -> float:
    """A length that gains, or 0. `probe` gives the gain and the slope; gains under `noise` mean nothing.

    Backtracking alone creeps up to a kink and never reaches it. This lands on it, so that the next
    Hessian knows of it.
    """
    low, high, best = (0.0, 0.0, slope), None, (0.0, 0.0)
    for _ in range(_MAX_PROBES if slope > 0 else 0):
        gain, final_slope = probe(length)
        if length * slope < noise and abs(gain) < noise:  # values drown in round-off before slopes do
            gain = low[1] + (length - low[0]) * (low[2] + final_slope) / 2
        if gain >= 1e-3 * length * slope:
            best = max(best, (gain, length))
            if final_slope >= -2 * slope and (high is None or final_slope <= 0.8 * slope * (1 - length)):
                return length
        if final_slope > 0 and gain >= low[1]:
            low = length, gain, final_slope
        else:
            high = length, gain, final_slope
        if high is None:
            break
        width, bend = high[0] - low[0], low[2] - high[2]
        # Where the tangents at the two ends meet, once Newton's own curvature is taken out.
        excess, rise = bend - slope * width, high[1] - low[1] - high[2] * width - slope * width**2 / 2
        share = rise / (excess * width) if excess * width > noise / 10 else 0.5
        length = low[0] + width * min(max(share, 1e-3), 0.99)
    return best[1]
