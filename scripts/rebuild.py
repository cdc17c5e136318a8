"""The steps of rebuilding the bundled weights that are not `gir` commands. scripts/weights.mk runs them in order."""

from gir_hf.rebuild.command import main

if __name__ == "__main__":
    main()
