"""Restore files, folders and pipes."""
