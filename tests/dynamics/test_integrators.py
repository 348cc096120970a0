import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax.dynamics.hamiltonian import Hamiltonian
from homjax.dynamics.mass import Diagonal
from homjax.spaces.product import as_space
from tests.catalogue import assert_close, bumpy, dense_mass

_S = 1 / (4 - 4 ** (1 / 3))
_T = 1 - 4 * _S
SUZUKI = hj.Integrator(
    (_S / 2, _S, _S, _S, (_S + _T) / 2, _T, (_S + _T) / 2, _S, _S, _S, _S / 2), first="drift"
)
ORDERS = {
    "leapfrog": (hj.leapfrog, 2),
    "position_leapfrog": (hj.position_leapfrog, 2),
    "omelyan": (hj.omelyan, 2),
    "campostrini": (hj.campostrini, 4),
    "force_gradient": (hj.force_gradient, 4),
    "a user's": (SUZUKI, 4),
}
every_integrator = pytest.mark.parametrize("name", ORDERS)

# One factor turns its momentum, one does not commute, and one has a volume term.
SPACE = as_space((hj.Sphere(2), hj.SO(3), hj.Simplex(2)))
START = hj.PhasePoint(
    (np.array([0.6, 0, 0.8]), np.eye(3), np.array([0.2, -0.2])),
    np.array([0.4, 0.7, -0.3, 0.5, -0.9, 0.2, 0.3, -0.3]),
)
STEPS = np.array([10, 20, 40])


@functools.cache
def integrate(name):
    @jax.jit
    def run(start, step_size, num_steps):
        H = Hamiltonian(bumpy(SPACE, 3.0), SPACE, Diagonal(jnp.ones(8)))
        begin = H.evaluate(start.Q)
        end, P = ORDERS[name][0].integrate(H, (begin, start.P), step_size, num_steps)
        return hj.PhasePoint(end.Q, P), H.kinetic(P) - end.value - H.kinetic(start.P) + begin.value

    return run


def order(errors):
    return -np.polyfit(np.log(STEPS), np.log(np.abs(errors)), 1)[0]


@every_integrator
def test_errors_fall_with_the_order(name):
    ends, errors = zip(*(integrate(name)(START, 1 / n, n) for n in STEPS.tolist()), strict=True)
    exact = integrate("campostrini")(START, 1e-3, 1000)[0]
    distances = [np.linalg.norm(end.Q[1] - exact.Q[1]) for end in ends]
    assert order(errors) == pytest.approx(ORDERS[name][1], abs=0.15)
    assert order(distances) == pytest.approx(ORDERS[name][1], abs=0.15)


@every_integrator
def test_trajectory_is_reversible_and_its_steps_compose(name):
    run = integrate(name)
    end = run(START, 0.2, 21)[0]
    assert_close(run(end._replace(P=-end.P), 0.2, 21)[0], START._replace(P=-START.P), 1e-11)
    assert_close(run(end, -0.2, 21)[0], START, 1e-11)
    assert_close(run(run(START, 0.2, 1)[0], 0.2, 20)[0], end, 1e-11)


def test_costlier_schemes_earn_their_gradients():
    exact = integrate("campostrini")(START, 1e-3, 1000)[0]

    def error(name, n):
        return np.linalg.norm(integrate(name)(START, 1 / n, n)[0].P - exact.P)

    assert error("omelyan", 10) < error("leapfrog", 20) / 2
    assert error("force_gradient", 10) < error("campostrini", 10) / 10


@pytest.mark.parametrize(
    ("space", "framed"), [(hj.Stiefel(4, 2), True), (hj.Hyperbolic(2), False)], ids=repr
)
def test_force_gradient_is_of_fourth_order_elsewhere(space, framed):
    x = np.eye(*space.template.shape) if framed else np.array([1.25, 0.75, 0])
    start = hj.PhasePoint(x, np.cos(np.arange(space.num_generators)))
    # Cayley's transform, the default in a fixed frame, is only of second order.
    options = {"mass": dense_mass(space), "reference": x} if framed else {}
    space = hj.Stiefel(4, 2, expm="auto") if framed else space
    run = functools.partial(hj.trajectory, bumpy(space, 3.0), space, start, **options)
    path = jax.jit(lambda size: run(size, 40, integrator=hj.force_gradient, path=True))
    assert order([path(1 / n).energy_error[n] for n in STEPS]) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize(
    ("name", "each", "extra"),
    [
        ("leapfrog", 1, 1),
        ("position_leapfrog", 1, 2),
        ("omelyan", 2, 1),
        ("campostrini", 3, 1),
        ("force_gradient", 3, 1),
    ],
)
def test_gradients_a_step(name, each, extra):
    calls, integrator = [], ORDERS[name][0]

    def logdensity(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return -(x**2) / 2

    start = hj.PhasePoint(1.0, np.ones(1))
    jax.block_until_ready(
        hj.trajectory(logdensity, hj.Euclidean(), start, 0.1, 7, integrator=integrator)
    )
    jax.effects_barrier()
    assert len(calls) == 7 * each + extra == 1 + integrator.num_gradients(7)


@pytest.mark.parametrize(
    ("first", "other", "name"),
    [("kick", "drift", "leapfrog"), ("drift", "kick", "position_leapfrog")],
)
def test_shadow_hamiltonian_is_conserved_to_fourth_order(first, other, name):
    def change(first, n):
        end = integrate(name)(START, 1 / n, n)[0]
        return shadow(end, 1 / n, first=first) - shadow(START, 1 / n, first=first)

    assert order([change(first, n) for n in STEPS.tolist()]) == pytest.approx(4, abs=0.15)
    assert order([change(other, n) for n in STEPS.tolist()]) == pytest.approx(2, abs=0.15)


shadow = jax.jit(
    functools.partial(hj.shadow_hamiltonian, bumpy(SPACE, 3.0), SPACE), static_argnames="first"
)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((0.3, 1, 0.7),), "palindrome"),
        (((1, 1),), "palindrome"),
        (((0.5, 2, 0.5),), "sums of 1 and 2"),
        (((0.5, 1, 0.5), "push"), "first must be one of"),
        (((0.5, 1, 0.5), "kick", 0.1), "drift in the middle"),
    ],
)
def test_bad_schedule_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        hj.Integrator(*arguments)
