"""Token corpora: making them from audio, their format on disk, opening them, and drawing crops."""
