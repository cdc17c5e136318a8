"""Hear and see the plain decode beside the restoration."""
