"""Geometry, one family of spaces a file. Knows nothing of sampling."""
