"""Plug into transformers' generators: `attaching` swaps their decoding for ours, and `streamer` listens."""
