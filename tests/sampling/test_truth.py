"""`sample`, warm-up included, against exact samplers and closed forms."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.diagnostics.convergence import ess_bulk
from tests import targets as t
from tests import truths
from tests.cases import as_users, exhaustive, sample_of
from tests.truths import Z_LIMIT

pytestmark = [as_users, pytest.mark.filterwarnings("ignore::homjax.SamplingWarning")]

# Factors are grouped, since a compilation costs far more than a run.
TARGETS = {
    "spheres": lambda: t.product(
        sharp=t.von_mises_fisher(5, 1e4), circle=t.von_mises_fisher(1, 2), power=t.spheres(1, 300)
    ),
    "Bingham": lambda: t.product(
        stiff=t.bingham(0, 20, 2e3, 2e5), girdle=t.bingham(0, 1, 500), mild=t.bingham(0, 1, 2, 4)
    ),
    "rotations": lambda: t.product(
        so2=t.matrix_fisher(hj.SO(2), 1, 2),
        so3=t.sharp_matrix_fisher(hj.SO(3), 900, 10, 3),
        so4=t.matrix_fisher(hj.SO(4), 1.5, 1, 0.5, 0.2),
    ),
    "unitary groups": lambda: t.product(
        su2=t.matrix_fisher(hj.SU(2), 2, 1),
        su3=t.matrix_fisher(hj.SU(3), 1.5, 1, 0.5),
        u2=t.matrix_fisher(hj.U(2), 1.5, 1),
    ),
    "frames": lambda: t.product(
        spread=t.matrix_fisher(hj.Stiefel(5, 2), 4, 0.5),
        sharp=t.sharp_matrix_fisher(hj.Stiefel(3, 2), 400, 30),
        column=t.matrix_fisher(hj.Stiefel(4, 1), 3),
    ),
    "subspaces": lambda: t.product(
        spread=t.angular_gaussian(hj.Grassmann(4, 2), 2, 1.5, 1, 0.7),
        stiff=t.angular_gaussian(hj.Grassmann(4, 2), 3, 2, 1, 0.05),
        lines=t.angular_gaussian(hj.ComplexProjective(2), 3, 1, 0.2),
    ),
    "Wishart": lambda: t.product(
        lebesgue=t.wishart(3, "lebesgue"),
        invariant=t.wishart(3, "invariant"),
        scalar=t.wishart(1, "lebesgue"),
    ),
    "flat and hyperbolic": lambda: t.product(
        angles=t.von_mises(0.5, 50),
        scales=t.gamma(0.8, 20),
        weights=t.dirichlet(0.8, 2, 30),
        reals=t.normal(1e-2, 1, 1e2),
        hyperbolic=t.hyperboloid(3, 1.5),
    ),
    "flags": t.flags,
}


@sample_of(
    ("name", "precision"),
    itertools.product(TARGETS, ["float32", "float64"]),
    *(
        (name, "float32")
        for name in TARGETS
        if name not in ("flags", "unitary groups", "subspaces", "spheres")
    ),
    indirect=["precision"],
)
def test_moments_match_an_exact_sampler(name, precision):
    target = TARGETS[name]()
    # The stiff subspace has tails like a Cauchy's, in which a chain may linger.
    options = {"num_samples": 4000, "thin": 4 if name == "subspaces" else 1}
    result = hj.sample(jax.random.key(0), target.logdensity, target.space, **options)
    assert result.stats["lp"].dtype == precision
    assert t.z_of(target, result.draws) < Z_LIMIT
    assert np.all(jax.jit(result.space.contains)(jax.tree.map(lambda a: a[:, -50:], result.draws)))
    assert ess_bulk(np.asarray(result.stats["lp"])) > 1000

    if name == "frames":
        fixed = {key: bool(frame.fixed) for key, frame in result.state.frame.items()}
        assert fixed == {"spread": False, "sharp": True, "column": False}


def test_the_comparison_catches_the_wrong_measure():
    right = t.wishart(3, "lebesgue", freedom=30)
    result = hj.sample(jax.random.key(0), right.logdensity, hj.SPD(3, measure="invariant"))
    assert t.z_of(right, result.draws) > 3 * Z_LIMIT


@exhaustive
def test_uniform_frames_and_subspaces_have_haar_moments():
    n, k = 6, 3
    space = hj.Stiefel(n, k), hj.Grassmann(n, k)
    X, B = hj.sample(jax.random.key(0), lambda x: 0.0, space, num_samples=2000).draws
    assert truths.z_score(X, 0) < Z_LIMIT
    assert truths.z_score(X**2, 1 / n) < Z_LIMIT
    assert truths.z_score(X**4, 3 / (n * (n + 2))) < Z_LIMIT
    projector = np.einsum("...ik,...jk->...ij", B, B)
    assert truths.z_score(projector, k / n * np.eye(n)) < Z_LIMIT
    assert truths.z_score(projector[..., 0, 0] ** 2, k * (k + 2) / (n * (n + 2))) < Z_LIMIT


@exhaustive
def test_mean_matches_bessel_ratio_after_a_million_float32_steps():
    with jax.enable_x64(False):
        result = hj.sample(jax.random.key(0), lambda x: 5 * x[2], hj.Sphere(3), thin=1000)
    assert result.draws.dtype == jnp.float32
    assert result.stats["n_steps"].sum(axis=1).min() >= 1_000_000
    assert np.abs(np.linalg.norm(np.asarray(result.draws, float), axis=-1) - 1).max() < 1e-5
    assert truths.z_score(result.draws[..., 2], truths.mean_resultant(5, 3)) < Z_LIMIT
    assert truths.z_score(result.draws[..., 2], truths.mean_resultant(5, 2)) > Z_LIMIT


# Two von Mises-Fisher modes a quarter turn apart, and reals that follow the direction closely.
MODES, NOISE = np.eye(3)[:2], 0.05
COUPLED = hj.Sphere(2), hj.Euclidean(2)
SHAPES = {"concentrated": (3000, 1), "spread out": (1, 1), "bimodal": (5, 0.7)}


def coupled(point, parameters):
    (x, y), (kappa, weight) = point, parameters
    mixture = jax.nn.logsumexp(kappa * (MODES @ x), b=jnp.stack([weight, 1 - weight]))
    return mixture - jnp.sum((y - x[1:]) ** 2) / (2 * NOISE**2)


def coupled_draws(kappa, weight, rng, size):
    first, second = (truths.von_mises_fisher(rng, size, mode, kappa) for mode in MODES)
    x = np.where(rng.random((size, 1)) < weight, first, second)
    return x, x[:, 1:] + NOISE * rng.normal(size=(size, 2))


def test_chains_mix_where_they_roam_far_from_the_hessians_frame():
    density = functools.partial(coupled, parameters=np.array(SHAPES["bimodal"], float))
    for seed in range(12):
        result = hj.sample(jax.random.key(seed), density, COUPLED)
        assert ess_bulk(np.asarray(result.draws[1][..., 0])) > 300


@exhaustive
@sample_of(
    ("kernel", "mass", "integrator"),
    itertools.product(
        ["hmc", "nuts"],
        ["dense", "low_rank", "diagonal", "isotropic"],
        ["leapfrog", "position_leapfrog", "omelyan", "campostrini", "force_gradient"],
    ),
)
def test_every_choice_is_right_on_every_shape(kernel, mass, integrator):
    options = {"kernel": kernel, "mass": mass, "integrator": getattr(hj, integrator)}
    for shape, parameters in SHAPES.items():
        density = functools.partial(coupled, parameters=np.array(parameters, float))
        result = hj.sample(jax.random.key(1), density, COUPLED, num_samples=2500, **options)
        target = t.Target(COUPLED, None, functools.partial(coupled_draws, *parameters))
        assert t.z_of(target, result.draws) < Z_LIMIT, shape
        assert np.nanmax(result.summary()["r_hat"]) < 1.03, shape
