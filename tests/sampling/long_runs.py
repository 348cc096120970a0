"""One model for the tests of long runs, so that they share its compiled programs.

`python -m tests.sampling.long_runs` writes the stored samples of the current format version.
Those of a released version are never written again: raise the version, and keep them.
"""

import collections
import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import homjax as hj
from homjax.sampling import host
from homjax.spaces.homogeneous import Homogeneous
from homjax.storage import archive, checkpoint

ROOT = Path(__file__).parents[2]
STORED = Path(__file__).parent / "stored"
DATA = np.tile([0.0, 0.0, 0.125], (40, 1))
KAPPA = 10.0
Pose = collections.namedtuple("Pose", ["axis", "angles"])


def make_density(data=DATA, weight=2.0):
    return lambda x: weight * jnp.sum(data @ x)


logdensity = make_density()


def run(*, seed=0, density=logdensity, space=None, **options):
    """Von Mises–Fisher with concentration `KAPPA`, about the last axis."""
    options = {"num_warmup": 200, "num_samples": 300} | options
    return hj.sample(jax.random.key(seed), density, space or hj.Sphere(2), **options)


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def save_often(patch=setattr, iterations=60):
    """Cut runs into calls of a fixed length, and save after each."""
    patch(checkpoint.Checkpoint, "due", lambda self: self._writes)
    attend = host._Runner._attend

    def steady(self, *arguments, **options):
        attend(self, *arguments, **options)
        self.per_call = iterations

    patch(host._Runner, "_attend", steady)


def assert_resumes(call, folder, patch, iterations):
    """`call` is the same when cut into short calls, and when resumed from a saved state.

    Returns the iterations that it was resumed from.
    """
    expected, live, copies, save = call(), folder / "live", {}, checkpoint.Checkpoint.save

    def save_and_copy(self, snapshot, *arguments):
        save(self, snapshot, *arguments)
        if snapshot.iteration not in copies:
            copies[snapshot.iteration] = shutil.copytree(live, folder / str(snapshot.iteration))

    with patch.context() as patched:
        save_often(patched.setattr, iterations)
        patched.setattr(checkpoint.Checkpoint, "save", save_and_copy)
        assert_identical(call(checkpoint=live), expected)
    assert_identical(hj.load(live), expected)
    cuts = sorted(copies)[1::3]
    for iteration in cuts:
        assert_identical(call(checkpoint=copies[iteration]), expected)
    return cuts


@contextlib.contextmanager
def child(code, *, env=(), **options):
    """Python in float64, with this module as `model`. It compiles as this process does."""
    settings = {
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    # A shell starts background jobs, and so perhaps these tests, with SIGINT ignored.
    preamble = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    optimised = not jax.config.read("jax_disable_most_optimizations")
    preamble += f"import tests.compiling; tests.compiling.optimise({optimised})\n"
    if "distributed" not in code:
        preamble += "import tests.sampling.long_runs as model\n"
    command = [sys.executable, "-u", "-c", preamble + code]
    environment = os.environ | settings | dict(env)
    with subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, "The child ended early."
        assert time.monotonic() < deadline
        time.sleep(0.002)


def varied_space():
    """Every kind of tree and of space description."""
    turn = np.array([[[0.0, -1.0], [1.0, 0.0]]])
    return {
        1: Pose(hj.ComplexProjective(1), [hj.Power(hj.Torus(1), 2)]),
        2: (hj.SPD(1, measure="invariant"), Homogeneous(turn, np.array([1.0, 0.0]))),
    }


def write_samples(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    run(num_samples=20, checkpoint=folder / "checkpoint")
    plain = run(num_samples=40, checkpoint=folder / "checkpoint")
    (folder / "checkpoint" / ".homjax.lock").unlink()
    plain.save(folder / "sphere.npz")
    varied = run(
        density=lambda x: -(jnp.log(x[2][0][0, 0]) ** 2), space=varied_space(), num_samples=10
    )
    varied.save(folder / "product.npz")
    # Plain NumPy, as a record of what the files hold that owes nothing to homjax's reader.
    leaves = {f"product_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(varied.draws))}
    np.savez(folder / "expected.npz", sphere=plain.draws, **plain.stats, **leaves)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_samples(STORED / f"v{archive.VERSION}")
