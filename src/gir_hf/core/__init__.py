"""The ground that every other package stands on: errors, files, codebooks and windows."""
