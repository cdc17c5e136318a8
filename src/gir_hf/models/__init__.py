"""The models. None of them imports a codec: a checkpoint carries the codebooks' geometry."""
