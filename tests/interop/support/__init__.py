"""Helpers for the interop tests. They run Bailiff and its peers, and make keys and tokens."""
