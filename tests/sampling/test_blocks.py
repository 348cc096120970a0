"""However a batch is cut up, each problem gets its own result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from homjax.sampling.blocks import in_blocks


@pytest.mark.parametrize(("work", "most_together"), [(10, 50), (10_000, 1)])
def test_only_small_problems_move_in_step(work, most_together):
    sizes = [1]

    @jax.custom_batching.custom_vmap
    def noted(x):
        return x

    @noted.def_vmap
    def note(size, batched, x):
        sizes.append(size)
        return x, batched[0]

    function = in_blocks(lambda x, shared: {"sum": noted(x) + shared}, work)
    found = jax.vmap(function, (0, None))(jnp.arange(100.0), 0.5)
    np.testing.assert_array_equal(found["sum"], np.arange(100) + 0.5)
    assert max(sizes) == most_together
