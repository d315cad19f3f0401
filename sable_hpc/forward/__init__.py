"""Forward models. Each turns a potential into an energy, a density and a response."""
