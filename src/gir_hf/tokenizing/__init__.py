"""Turn audio into a token corpus."""
