"""Token files and generators' layouts. NumPy only, so that a bad file is refused before torch loads."""
