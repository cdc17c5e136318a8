"""Moved to gir_hf.core.runs."""

from gir_hf.core.runs import Change, Score, State, Validation

__all__ = ["Change", "Score", "State", "Validation"]
