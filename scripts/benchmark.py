"""python scripts/benchmark.py --help"""

from gir_hf.benchmarks.command import main

if __name__ == "__main__":
    main()
