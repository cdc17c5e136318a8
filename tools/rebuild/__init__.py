"""Rebuild the bundled `pocket` codec and its training audio from public sources."""
