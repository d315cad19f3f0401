"""CuPy keeps its special functions here. The stand-in is looked up on each call, since tests replace it."""

import sys


def erfc(x):
    return sys.modules["cupy"].special.erfc(x)
