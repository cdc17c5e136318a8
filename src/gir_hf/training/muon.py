"""Moved to gir_hf.training.optimizer."""

from gir_hf.training.optimizer import Muon

__all__ = ["Muon"]
