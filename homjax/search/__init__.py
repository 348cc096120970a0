"""The search for a density's modes, which comes before warm-up and which `laplace` uses too.

`stage.search` is the whole of it. It is written against a `Backend`, on rows of real numbers.
"""
