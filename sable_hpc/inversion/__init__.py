"""A whole inversion: its prior, its path in ε, and what is then found and audited."""
