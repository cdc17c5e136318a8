"""Judges: metrics that were built to agree with listeners. Each is one file, listed in `registry.py`."""
