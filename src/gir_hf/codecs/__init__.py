"""Frozen codecs behind one small interface, `base.Codec`.

Each adapter is one file, and one line of `loading.ADAPTERS`.
"""
