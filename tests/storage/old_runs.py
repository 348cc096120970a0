"""The runs behind the stored samples of each kind of mass, frame and sampler.

Those of a released version are never written again. This writes the installed version's:

    python tests/storage/old_runs.py tests/sampling/stored/v4 joint reference
"""

import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import homjax as hj
from homjax.distributions import HyperbolicWrappedNormal, TangentNormal
from homjax.sampling import host
from homjax.storage.checkpoint import Checkpoint

PRECISION = np.array([[50.0, -49.0], [-49.0, 50.0]])
RAYLEIGH = 0.5 * math.sqrt(math.pi / 2) * math.exp(1 / 8) * math.erf(0.5 / math.sqrt(2))
OFFSETS = np.array([0.0, -100.0, -3000.0])


def mixed(x):
    """A sharp oval mode, which gets a fixed frame; a broad one, whose frame moves; and no frame."""
    flat = x["flat"] - 3.0
    sharp = 100.0 * x["sharp"][0] + OFFSETS @ x["sharp"] ** 2
    return sharp + 0.5 * x["broad"][2] - 0.5 * flat @ PRECISION @ flat


def chain(x):
    """A random walk, whose Hessian is sparse and becomes the mass. x[-1] has variance 1."""
    return -0.5 * len(x) * (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2))


def wrapped(x):
    """A law of homjax's own, whose formula changed after version 2."""
    mean = np.array([1.25, 0.75, 0.0])
    return HyperbolicWrappedNormal(mean, 0.5).log_prob(x)


def near_identity(S):
    """A law and a distance, whose formulas changed after version 3. Both are normal in log S."""
    space = hj.SPD(2, "invariant")
    law = TangentNormal(space, np.eye(2), 0.5 * np.eye(3))
    return law.log_prob(S) - space.distance(np.eye(2), S) ** 2


def poles(x):
    """Two modes, of which the northern has three quarters of the mass."""
    return jnp.logaddexp(30.0 * x[2] + np.log(3), -30.0 * x[2])


def funnel(x):
    """x[0] is standard normal, and is the log scale of the rest. It takes the joint move."""
    return -0.5 * x[0] ** 2 - (len(x) - 1) * x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0])


def wide(x):
    """A reference for `poles`, which is uniform."""
    return 0.0 * x[2]


class Case(NamedTuple):
    space: Any
    logdensity: Any
    statistic: Any  # of the draws
    mean: float
    options: dict = {}  # noqa: RUF012
    x64: bool = True


MIXED = {"sharp": hj.Sphere(2), "broad": hj.Sphere(2), "flat": hj.Euclidean(2)}
CASES = {
    "dense": Case(MIXED, mixed, lambda x: (x["flat"][..., 0] - 3) ** 2, 50 / 99),
    "low_rank": Case(MIXED, mixed, lambda x: (x["flat"][..., 0] - 3) ** 2, 50 / 99),
    "diagonal": Case(
        hj.Euclidean(2),
        lambda x: -0.5 * jnp.sum((x / np.array([0.1, 5.0])) ** 2),
        lambda x: x[..., 1] ** 2,
        25.0,
        x64=False,
    ),
    "isotropic": Case(
        hj.Sphere(2),
        lambda x: 10.0 * x[2],
        lambda x: x["height"],
        1 / np.tanh(10.0) - 0.1,
        {"kernel": "nuts", "thin": 2, "init": [0, 0, 1], "keep": lambda x: {"height": x[2]}},
    ),
    # The mean of x[0] is mean[0] E cosh r, where r has Rayleigh's law.
    "law": Case(hj.Hyperbolic(2), wrapped, lambda x: x[..., 0], 1.25 * (1 + RAYLEIGH)),
    "covariance": Case(
        hj.SPD(2, "invariant"),
        near_identity,
        lambda S: np.linalg.slogdet(S)[1] ** 2,
        0.5,
        x64=False,
    ),
    "hessian": Case(hj.Euclidean(520), chain, np.square, 1.0, {"keep": lambda x: x[-1]}, False),
    "tempered": Case(hj.Sphere(2), poles, lambda x: x[..., 2] > 0, 0.75, {"tempering": 5}, False),
    "reference": Case(
        hj.Sphere(2),
        poles,
        lambda x: x[..., 2] > 0,
        0.75,
        {"tempering": 5, "reference": (hj.Sphere(2).random, wide)},
        False,
    ),
    "joint": Case(hj.Euclidean(16), funnel, np.square, 1.0, {"keep": lambda x: x[0]}, False),
}
MASSES = "dense", "low_rank", "diagonal", "isotropic"


def run(name, **options):
    case = CASES[name]
    usual = {"num_chains": 2, "num_warmup": 300, "num_samples": 20}
    options = usual | {"mass": name if name in MASSES else "auto"} | case.options | options
    return hj.sample(jax.random.key(7), case.logdensity, case.space, **options)


def write(folder, name):
    """The result, and the directory as a process that was killed would have left it."""
    # A large model's history would take a megabyte.
    copies = {"drawing": 310} if name == "hessian" else {"warming": 60, "drawing": 310}
    copies |= {"warming": 150} if name == "joint" else {}  # By then the move is on trial.
    save = Checkpoint.save

    def save_and_copy(self, snapshot, *arguments):
        for phase in [phase for phase, at in copies.items() if snapshot.iteration >= at]:
            save(self, snapshot, *arguments)
            shutil.copytree(live, folder / phase, ignore=shutil.ignore_patterns(".*"))
            for state in sorted((folder / phase).glob("state-*"))[:-1]:
                state.unlink()
            del copies[phase]

    with (
        tempfile.TemporaryDirectory() as live,
        mock.patch.multiple(Checkpoint, due=lambda self: True, save=save_and_copy),
        mock.patch.object(host, "_SECONDS_A_CALL", 1e-9),
    ):
        result = run(name, checkpoint=live)
    result.save(folder / "result.npz")
    # Plain NumPy, as a record that owes nothing to homjax's reader.
    np.savez_compressed(folder / "expected.npz", **record(result))


def record(result):
    parts = {name: getattr(result, name) for name in ("draws", "stats", "num_gradients")}
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(parts)}


if __name__ == "__main__":
    for name in sys.argv[2:]:
        jax.config.update("jax_enable_x64", CASES[name].x64)
        write(Path(sys.argv[1], name), name)
