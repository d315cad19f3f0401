"""What is read off solutions: sensitivity, bands, the choice of ε and error estimates."""
