"""Surveys of how often the errors hold, and comparisons with other programs. `tools/survey` runs them."""
