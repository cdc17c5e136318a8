"""Benchmarks, and rebuilding the bundled weights. Not part of the wheel."""
