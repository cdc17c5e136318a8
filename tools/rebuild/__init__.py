"""Rebuild the bundled weights and their training audio from public sources."""
