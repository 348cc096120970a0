"""Chains on the pose graph that need no library: HMC whose mass is the Hessian at the optimum."""

import jax
import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from benchmarks.race.pose_graph import PoseGraph
from benchmarks.race.reparametrisations import chart_of

STEPS, STEP_SIZE = 8, 0.2


def laplace_chains(
    rng: np.random.Generator, graph: PoseGraph, chains: int, length: int
) -> tuple[np.ndarray, float]:
    """The scored functions as (chain, draw, function), and the share of proposals accepted."""
    chart = chart_of(graph, centred=False)
    density = chart.pull_back(graph.logdensity)
    jitted, gradient, hessian = map(jax.jit, (density, jax.grad(density), jax.hessian(density)))
    # Newton's method alone would leave the odometry for a saddle.
    mode = minimize(
        lambda z: -jitted(z),
        np.zeros(chart.size),
        method="trust-exact",
        jac=lambda z: -np.asarray(gradient(z)),
        hess=lambda z: -np.asarray(hessian(z)),
    ).x
    root = solve_triangular(np.linalg.cholesky(-hessian(mode)), np.eye(chart.size), lower=True)
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(density)))
    functions = jax.jit(jax.vmap(lambda z: graph.functions(chart.place(z)[0])))

    def visit(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, force = map(np.asarray, evaluate(mode + u @ root))
        return value, force @ root.T

    u, values, accepted = rng.normal(size=(chains, chart.size)), [], []
    for _ in range(length + length // 10):
        (value, force), q, p = visit(u), u, rng.normal(size=u.shape)
        energy, step = 0.5 * np.sum(p**2, axis=1) - value, STEP_SIZE * rng.uniform(0.7, 1.2)
        for _ in range(STEPS):
            p = p + step / 2 * force
            q = q + step * p
            value, force = visit(q)
            p = p + step / 2 * force
        accepted.append(np.log(rng.random(chains)) < energy + value - 0.5 * np.sum(p**2, axis=1))
        u = np.where(accepted[-1][:, None], q, u)
        values.append(functions(mode + u @ root))
    return np.stack(values[-length:], axis=1), float(np.mean(accepted))
