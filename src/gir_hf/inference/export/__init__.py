"""Export to ONNX: `graph` is what gets traced, and `writing` traces, checks and saves it."""
