"""Matrix exponentials, re-orthonormalisation and small products. Knows nothing of spaces."""
