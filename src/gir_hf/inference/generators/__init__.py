"""Plug into transformers' generators: `hooks` knows each kind, `attaching` puts those in, and `streamer` listens."""
