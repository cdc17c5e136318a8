"""Moved to `settings`."""

from gir_hf.training.settings import Job as Job
