"""Moved to `corpus`."""

from gir_hf.data.corpus import pad as pad
