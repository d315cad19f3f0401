"""The sources of error, each of which gives changes δv of the potential; and their propagation."""
