"""Speed and memory. Run them with scripts/benchmark.py."""
