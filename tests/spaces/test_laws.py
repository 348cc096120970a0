"""The laws of every space in the catalogue.

Each method is compiled once, and derivatives are finite differences, which need no more compiling
and owe nothing to the code under test.
"""

import dataclasses
import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.spaces.product import Product
from tests.cases import sample_of
from tests.catalogue import REPEATS, SPACES, assert_close, bumpy, dense_mass, embed, log_measure


def is_definite(space):
    return np.all(space.signature > 0)


def frames_of(space):
    if not is_definite(space):
        return ["paper"]
    return ["paper", "moving", "fixed"] if space.needs_reference else ["paper", "fixed"]


CASES = [(name, kind) for name, space in SPACES.items() for kind in frames_of(space)]


def spaces_among(names):
    return sample_of("name", names, *(name for name in names if name not in REPEATS))


def frames_where(holds):
    cases = [case for case in CASES if holds(SPACES[case[0]], case[1])]
    return sample_of(("name", "kind"), cases, *(case for case in cases if case[0] not in REPEATS))


every_space, every_frame = spaces_among(SPACES), frames_where(lambda space, kind: True)


class Compiled:
    """A space's methods under jit, with two random points."""

    def __init__(self, space):
        self.space = space
        self.drift, self.lift = jax.jit(space.drift), jax.jit(space.lift)
        self.horizontal, self.tie = jax.jit(space.horizontal), jax.jit(space.tie)
        self.look, self.local = jax.jit(self._look), jax.jit(self._local)
        self.judge = jax.jit(lambda x: (space.project(x), space.contains(x)))
        random = jax.jit(space.random)
        self.x, self.other = random(jax.random.key(0)), random(jax.random.key(1))
        self.Q = self.lift(self.x)

    def _look(self, Q):
        space, x = self.space, self.space.point(Q)
        return {
            "point": x,
            "embedded": embed(space, x),
            "value": bumpy(space)(x),
            "gradient": jax.grad(lambda Q: bumpy(space)(space.point(Q)))(Q),
            "log_measure": log_measure(space, x),
            "restored": space.restore(Q),
        }

    def _local(self, frame, Q, gradient, origin):
        return {
            "force": self.space.force(frame, Q, gradient),
            "chord": self.space.chord(frame, Q, origin),
            "log_volume": self.space.log_volume(frame, Q),
        }


@functools.cache
def compiled(name):
    return Compiled(SPACES[name])


class Case:
    """A position, a frame, the most general mass that it admits, and a momentum."""

    def __init__(self, c, kind, reference=None):
        space, size = c.space, c.space.num_generators
        self.c, self.Q, self.rng = c, c.Q, np.random.default_rng(0)
        reference = c.lift(c.other) if reference is None else reference
        self.frame = None if kind == "paper" else space.frame(reference, kind == "fixed")
        if kind == "paper":
            self.inverse_mass = np.diag(space.signature)
        elif kind == "moving":
            self.inverse_mass = np.diag(c.tie(self.frame, self.rng.uniform(0.5, 1.5, size))[0])
        else:
            self.inverse_mass = np.linalg.inv(dense_mass(space))
        self.P = self.noise()
        if kind == "paper":
            self.P = np.asarray(c.horizontal(self.Q, self.P))

    def noise(self):
        return self.rng.standard_normal(len(self.inverse_mass)) / len(self.inverse_mass) ** 0.5

    def flow(self, Q, P, time):
        return self.c.drift(self.frame, Q, P, time * self.inverse_mass @ np.asarray(P))

    def local(self, Q):
        return self.c.local(self.frame, Q, self.c.look(Q)["gradient"], self.Q)

    def embedded(self, Q):
        return np.asarray(self.c.look(Q)["embedded"])


def slope(function, step=1e-4):
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)


def describe(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)


def jiggle(tree, size):
    rng = np.random.default_rng(2)

    def add_noise(leaf):
        noise = rng.standard_normal((2, *leaf.shape))
        noise = noise[0] + 1j * noise[1] if np.iscomplexobj(leaf) else noise[0]
        return np.asarray(np.asarray(leaf) + size * noise)

    return jax.tree.map(add_noise, tree)


@every_space
def test_space_is_an_immutable_value(name):
    space = SPACES[name]
    if not isinstance(space, Product):
        twin = pickle.loads(pickle.dumps(space))
        assert (twin, hash(twin), repr(twin)) == (space, hash(space), repr(space))
    others = [other for key, other in SPACES.items() if key != name]
    assert space not in others
    assert repr(space) not in map(repr, others)
    with pytest.raises(AttributeError):
        space.dim = 1


@every_space
def test_random_points_fit_the_template_and_are_left_alone_by_project(name):
    c = compiled(name)
    assert describe(c.x) == describe(c.space.template)
    projected, inside = c.judge(c.x)
    assert inside
    assert_close(projected, c.x, 1e-12)
    assert_close(c.look(c.Q)["point"], c.x, 1e-12)


@every_space
@pytest.mark.parametrize("distance", [1e-3, 10.0])
def test_project_lands_on_the_space(name, distance):
    c = compiled(name)
    x = jiggle(c.x, distance)
    projected, inside = c.judge(x)
    assert c.judge(projected)[1]
    moved = max(jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(a - b).max(), projected, x)))
    assert inside == (moved < 1e-9)
    assert moved < 20 * distance


@every_space
def test_zero_can_be_projected_and_nan_is_not_contained(name):
    c = compiled(name)
    assert c.judge(c.judge(jax.tree.map(np.zeros_like, c.x))[0])[1]
    assert not c.judge(jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), c.x))[1]
    assert not c.space.contains(np.zeros((3, 17)).astype(complex))


@every_space
def test_restore_undoes_rounding_and_nothing_else(name):
    c = compiled(name)
    assert_close(c.look(c.Q)["restored"], c.Q, 1e-12)
    if "Hyperbolic" not in repr(c.space):  # There, every drift lands on the sheet.
        assert c.judge(c.look(c.look(jiggle(c.Q, 1e-6))["restored"])["point"])[1]


@every_space
def test_static_properties_agree(name):
    space = SPACES[name]
    assert space.signature.shape == space.least_mass.shape == (space.num_generators,)
    assert space.compact == np.all(space.least_mass > 0)
    assert space.admits_mass.shape == (space.num_generators,)
    assert space.admits_mass.dtype == bool and np.all(space.admits_mass == is_definite(space))
    assert space.has_coordinates == (name not in ("DeSitter(2)", "lifted hyperboloid"))
    assert space.compact == (space.num_coordinates == 0)


@sample_of("name", SPACES, *(name for name in SPACES if name not in (*REPEATS, "flag")))
def test_no_method_promotes_a_rank_or_a_dtype_implicitly(name):
    space = SPACES[name]

    def everything(key, P):
        x = space.relabel(key, space.project(space.random(key)))
        Q = space.restore(space.lift(x))
        G = jax.grad(lambda Q: jnp.sum(space.features(Q)))(Q)
        space.contains(space.point(Q)), space.horizontal(Q, P), space.origin
        if is_definite(space):
            space.distance(x, space.exp(x, P[: space.dim]))
        space.from_coordinates(key, space.coordinates(x)[0])
        fitted = space.fit_frame(*jax.tree.map(lambda a: jnp.stack([a, a])[None], (Q, G)))
        space.tie(fitted, P)
        for frame in None, fitted:
            jax.jvp(functools.partial(space.drift, frame, Q, P), (space.force(frame, Q, G),), (P,))
            space.chord(frame, Q, Q), space.log_volume(frame, Q)
        return x

    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        x = jax.eval_shape(everything, jax.random.key(0), np.zeros(space.num_generators, "f"))
        assert describe(x) == describe(space.template)


@every_space
def test_origin_is_a_constant_point_of_the_space(name):
    c = compiled(name)
    program = jax.jit(lambda: c.space.origin).trace()
    assert not re.search(r"random|\bqr\b|svd", str(program.jaxpr))
    origin = c.space.origin
    assert describe(origin) == describe(c.space.template)
    assert c.judge(origin)[1]


@spaces_among([name for name, space in SPACES.items() if not space.compact])
def test_coordinates_carry_the_documented_measure(name):
    c = compiled(name)
    space, key = c.space, jax.random.key(3)

    @jax.jit
    def round_trip(key, u):
        x = space.from_coordinates(key, u)
        return x, *space.coordinates(x), embed(space, x), log_measure(space, x)

    if not space.has_coordinates:
        x, u, log_jacobian, *_ = round_trip(key, c.x)
        assert_close((x, u, log_jacobian), (c.x, c.x, 0), 1e-9)
        return

    def log_ratio(u):
        """Of the documented measure along the coordinates, to the Jacobian that is claimed."""
        x, back, log_jacobian, _, density = round_trip(key, u)
        assert c.judge(x)[1]
        assert_close(back, u, 1e-9)
        dx = [slope(lambda s, e=e: round_trip(key, u + s * e)[3]) for e in np.eye(len(u))]
        return np.sum(np.log(np.linalg.svd(np.array(dx))[1])) + density - log_jacobian

    u = np.random.default_rng(0).standard_normal((2, space.num_coordinates))
    assert_close(np.array([log_ratio(row) for row in (*u, 1e-3 * u[0], 0 * u[0])]), 0, 1e-6)
    # The key moves the compact part, if there is one, and nothing else.
    (_, _, _, first, _), (_, same, _, second, _) = (
        round_trip(jax.random.key(seed), u[0]) for seed in (0, 1)
    )
    assert_close(same, u[0], 1e-9)
    assert (np.abs(first - second).max() > 1e-3) == (space.num_coordinates < space.dim)


@pytest.mark.parametrize("name", ["Sphere(3)", "Power(Sphere(2), 2, 2)"])
def test_a_compact_space_is_drawn_uniformly_from_no_coordinates(name):
    c = compiled(name)
    u, log_jacobian = c.space.coordinates(c.x)
    assert u.shape == (0,) and log_jacobian == 0
    assert_close(jax.jit(c.space.from_coordinates)(jax.random.key(0), u), c.x, 1e-12)


@every_space
def test_features_are_real_move_and_ignore_relabelling(name):
    c = compiled(name)
    features = jax.jit(c.space.features)
    assert features(c.Q).ndim == 1 and features(c.Q).dtype == float
    assert np.abs(features(c.Q) - features(c.lift(c.other))).max() > 1e-3
    if c.space.ambiguity:
        relabel = jax.jit(c.space.relabel)
        twins = [relabel(jax.random.key(seed), c.x) for seed in range(6)]
        assert max(np.abs(twin - c.x).max() for twin in twins) > 0.1
        for twin in twins:
            assert c.judge(twin)[1]
            assert_close(features(c.lift(twin)), features(c.Q), 1e-12)


@every_frame
@pytest.mark.parametrize("time", [0.0, 1e-3, 1.3])
def test_drift_stays_on_the_space_keeps_its_energy_and_is_reversible(name, kind, time):
    case = Case(compiled(name), kind)
    Q, P = case.flow(case.Q, case.P, time)
    assert case.c.judge(case.c.look(Q)["point"])[1]
    assert_close(case.c.look(Q)["restored"], Q, 1e-12)
    P = np.asarray(P)
    assert_close(P @ case.inverse_mass @ P, case.P @ case.inverse_mass @ case.P, 1e-12)
    assert_close(case.flow(Q, -P, time), (case.Q, -case.P), 1e-12)


@every_space
def test_excess_momentum_moves_nothing(name):
    case = Case(compiled(name), "paper")
    P = case.noise()
    with_excess, without = (
        case.flow(*case.flow(case.Q, start, 0.5), 0.5)[0]
        for start in (P, case.c.horizontal(case.Q, P))
    )
    assert_close(with_excess, without, 1e-12)


@every_frame
def test_force_is_the_derivative_along_the_drift(name, kind):
    case = Case(compiled(name), kind)
    c = case.c

    def value(W, time):
        return c.look(c.drift(case.frame, case.Q, case.P, time * W)[0])["value"]

    wanted = [slope(functools.partial(value, W), 1e-5) for W in np.eye(len(case.P))]
    assert np.abs(wanted).max() > 1e-3
    assert_close(case.local(case.Q)["force"], np.array(wanted), 1e-8)


@frames_where(lambda space, kind: is_definite(space))
def test_chord_is_the_step_after_a_small_drift(name, kind):
    c = compiled(name)
    case = Case(c, kind, reference=c.Q)
    W = np.asarray(c.horizontal(case.Q, case.P))
    Q, _ = c.drift(case.frame, case.Q, case.P, 1e-5 * W)
    assert_close(np.asarray(case.local(Q)["chord"]) / 1e-5, W, 1e-4)


SAMPLED = [name for name, space in SPACES.items() if is_definite(space)]
# These are compared with closed forms in test_normal_coordinates.py, or iterate as another does.
ELSEWHERE = "SO(2)", "SE(2)", "SE(4)", "SO(6)", "SU(3)", "flag", "lifted complex sphere"


@sample_of("name", SAMPLED, *(name for name in SAMPLED if name not in (*ELSEWHERE, *REPEATS)))
def test_log_inverts_exp_which_follows_geodesics_at_unit_speed(name):
    case = Case(compiled(name), "paper")
    c, space = case.c, case.c.space

    def embedded(x):
        return c.look(c.lift(x))["embedded"]

    for length in 0.0, 1e-7, 1.2:
        v = case.rng.standard_normal(space.dim)
        v *= length / np.linalg.norm(v)
        assert_close(space.log(c.x, space.exp(c.x, v)), v, 1e-11)
    assert_close(embedded(space.exp(c.x, space.log(c.x, c.other))), embedded(c.other), 1e-10)
    if getattr(space, "expm", None) != "cayley":
        W = case.P / np.linalg.norm(case.P)
        ends = (c.look(c.drift(None, c.Q, W, time * W)[0])["point"] for time in (0.1, 0.5))
        near, far = (np.asarray(space.log(c.x, end)) for end in ends)
        speed = 2 if isinstance(space, hj.SPD) else 1  # There a drift moves a square root.
        assert_close((5 * near, np.linalg.norm(far)), (far, 0.5 * speed), 1e-10)


def log_volume_spanned(case, curves, with_velocity):
    """The volume that curves of (Q, P) sweep, in the measure that drifts claim to preserve.

    With `with_velocity` that is Liouville's measure on (x, ẋ), in which the density counts twice.
    """

    def velocity(Q, P):
        return slope(lambda time: case.embedded(case.flow(Q, P, time)[0]))

    dim, (Q, _) = case.c.space.dim, curves[0](0.0)
    dx = np.array([slope(lambda s, curve=curve: case.embedded(curve(s)[0])) for curve in curves])
    _, sizes, directions = np.linalg.svd(dx, full_matrices=False)
    assert np.sum(sizes > 1e-5) == dim
    blocks = [dx]
    if with_velocity:
        blocks.append(np.array([slope(lambda s, c=curve: velocity(*c(s))) for curve in curves]))
    sizes = np.linalg.svd(np.hstack([block @ directions[:dim].T for block in blocks]))[1]
    density = case.c.look(Q)["log_measure"].item() - case.local(Q)["log_volume"].item()
    return np.sum(np.log(sizes)) + len(blocks) * density


def volume_change(case, with_velocity):
    def before(W, dP, s):
        Q, P = case.c.drift(case.frame, case.Q, case.P, s * W)
        return Q, np.asarray(P) + with_velocity * s * dP

    def after(W, dP, s):
        return case.flow(*before(W, dP, s), 0.7)

    directions = [(case.noise(), case.noise()) for _ in range(2 * case.c.space.dim + 4)]
    start, end = (
        log_volume_spanned(case, [functools.partial(f, *d) for d in directions], with_velocity)
        for f in (before, after)
    )
    return end - start


# A moving frame on a product may be fixed on some factors, which neither form of the law covers.
@frames_where(lambda space, kind: kind != "moving" or not isinstance(space, Product))
def test_drift_preserves_the_documented_measure_over_log_volume(name, kind):
    c = compiled(name)
    case = Case(c, kind, reference=c.Q)
    if kind == "fixed":
        assert_close(case.flow(case.Q, case.P, 0.7)[1], case.P, 0)
    elif kind == "moving" and c.space.ambiguity:
        case.inverse_mass = np.eye(len(case.P))  # Or the motion of x would depend on its basis.
    assert abs(volume_change(case, with_velocity=kind != "fixed")) < 1e-5


@pytest.mark.parametrize("kind", ["paper", "fixed"])
def test_volume_law_catches_a_missing_log_volume(kind):
    @dataclasses.dataclass(frozen=True, init=False)
    class Forgetful(hj.Positive):
        def log_volume(self, frame, Q):
            return 0.0

    assert abs(volume_change(Case(Compiled(Forgetful(2)), kind), kind != "fixed")) > 1e-3


@spaces_among([name for name, kind in CASES if kind == "moving"])
def test_only_a_moving_frame_ties_masses(name):
    c = compiled(name)
    values = np.arange(1.0, 1 + c.space.num_generators)
    means, tied = c.tie(c.space.frame(c.Q, True), values)
    assert np.array_equal(means, values) and not np.any(tied)
    means, tied = map(np.asarray, c.tie(c.space.frame(c.Q, False), values))
    assert np.any(tied) and np.array_equal(means[~tied], values[~tied])
    assert_close(means.sum(), values.sum(), 1e-9)


@spaces_among([name for name, kind in CASES if kind == "moving"])
def test_fit_frame_fixes_a_tight_cloud_and_not_a_wide_one(name):
    c = compiled(name)
    case, fit = Case(c, "paper"), jax.jit(c.space.fit_frame)

    def fitted(time, steps):
        cloud = []
        for _ in range(80):
            Q = c.Q
            for _ in range(steps):
                Q = case.flow(Q, case.noise(), time)[0]
            cloud.append(Q)
        Q = jax.tree.map(lambda *leaves: np.reshape(leaves, (2, 40, *leaves[0].shape)), *cloud)
        return fit(Q, jax.tree.map(np.zeros_like, Q))

    def flags(frame):
        return np.concatenate([np.ravel(a) for a in jax.tree.leaves(frame) if a.dtype == bool])

    tight, wide = fitted(0.01, 1), fitted(2.0, 6)
    assert jax.tree.structure(tight) == jax.tree.structure(c.space.frame(c.Q, False))
    assert np.all(flags(tight)) and not np.any(flags(wide))
    # Near its reference, a fixed frame measures forces as the paper's does.
    gradient = c.look(c.Q)["gradient"]
    frames = tight, c.space.frame(c.Q, True)
    sizes = [np.linalg.norm(c.local(frame, c.Q, gradient, c.Q)["force"]) for frame in frames]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)
