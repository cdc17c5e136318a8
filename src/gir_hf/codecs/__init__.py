"""Frozen codecs behind one small interface, `base.Codec`. Each adapter is one file, listed in `loading`."""
