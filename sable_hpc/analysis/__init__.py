"""What users compute from a finished result: bands, comparisons, scores, and data for fitting."""
