"""Scalar roots and systems of equations."""
