"""The dual problem at one ε, and its maximiser for any forward model."""
