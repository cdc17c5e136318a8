"""From codes to sound: a model and its codec together, on arrays, streams and files."""
