"""Numbers printed with no more digits than their errors allow."""

import math

from sable_hpc.model import units

_FINEST = 1e-6  # of the unit; the levels themselves are solved no better


def with_error(value: float, error: float | None, unit: float | None = None) -> str:
    """As 2.62 ± 0.13: the error is rounded up to two digits or one, and the value ends where that does.

    The `unit` is by default the electronvolt.
    """
    unit = unit or units.ELECTRONVOLT
    value /= unit
    if error is None:
        return f"{value:.2f} (no error known)"
    error = max(error / unit, _FINEST)
    leading = math.floor(math.log10(error))
    last = leading - (error < 3 * 10.0**leading and error > 10 * _FINEST)
    step = 10.0**last
    decimals = max(0, -last)
    return f"{round(value / step) * step:.{decimals}f} ± {math.ceil(error / step - 1e-9) * step:.{decimals}f}"
