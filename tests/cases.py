"""Products of cases, of which `make test` runs a sample and `make test-exhaustive` runs all."""

import os

import pytest

EXHAUSTIVE = bool(os.environ.get("HOMJAX_EXHAUSTIVE"))


def sample_of(names, every, *sample, **options):
    """`pytest.mark.parametrize` over the `sample`, or if asked, over `every` case as well."""
    rest = [case for case in every if case not in sample] if EXHAUSTIVE else []
    return pytest.mark.parametrize(names, [*sample, *rest], **options)


as_users = pytest.mark.as_users

# For a slow test, if a quicker one covers the same code.
exhaustive = pytest.mark.skipif(not EXHAUSTIVE, reason="run by `make test-exhaustive`")
