"""Token corpora: their format on disk, opening them by path or Hub id, and drawing crops."""
