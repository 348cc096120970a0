"""Benchmarks of homjax. Each writes raw results, from which the tables in the docs are made."""
