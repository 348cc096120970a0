"""The 34 members of Zachary's karate club, placed in the hyperbolic plane by their friendships.

Members at distance d are friends with log-odds c − 2 log cosh d, smooth at d = 0 and linear
far from it. A priori each member has density exp(−cosh r / 2) at distance r from the origin, and c
is N(0, 5²). The model is not told how the club later split.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import networkx
import numpy as np

import homjax as hj
from homjax import plot

graph = networkx.karate_club_graph()
edges = networkx.to_numpy_array(graph, weight=None)
pairs = np.triu(np.ones_like(edges), 1)
with_instructor = np.array([club == "Mr. Hi" for _, club in graph.nodes(data="club")])
INSTRUCTOR, PRESIDENT = 0, 33

space = {"members": hj.Power(hj.Hyperbolic(2), len(graph)), "intercept": hj.Euclidean()}


def log_cosh_distances(x):
    return jnp.log((x * np.array([1, -1, -1])) @ x.T)


def logdensity(point):
    x, c = point["members"], point["intercept"]
    logits = c - 2 * log_cosh_distances(x)
    likelihood = jnp.sum(pairs * (edges * logits - jax.nn.softplus(logits)))
    return likelihood - jnp.sum(x[:, 0]) / 2 - 0.5 * c**2 / 5**2


def invariants(point):
    """What turning or mirroring the plane leaves alone. A positive leaning is to the instructor."""
    far = log_cosh_distances(point["members"])
    return {"leaning": far[PRESIDENT] - far[INSTRUCTOR], "intercept": point["intercept"]}


def run(**options):
    return hj.sample(jax.random.key(0), logdensity, space, **options)


def sides(result):
    """Whether each member is, on average, nearer to the instructor than to the president."""
    return np.asarray(jax.vmap(jax.vmap(invariants))(result.draws)["leaning"].mean((0, 1)) > 0)


def draw(result):
    """The likeliest draw, with friendships as geodesics and members coloured by the real split."""
    best = np.unravel_index(np.argmax(result.stats["lp"]), result.stats["lp"].shape)
    x = np.asarray(result.draws["members"][best], float)
    ax = plot.poincare(x, c=np.where(with_instructor, "#d55e00", "#0072b2"), s=10 * edges.sum(1))
    # A geodesic is a straight line, scaled back onto the hyperboloid.
    lines = np.linspace(*x[np.array(graph.edges).T], 100, axis=1)
    geodesics = lines / np.sqrt(lines**2 @ [1, -1, -1])[..., None]
    return plot.paths(geodesics, ax=ax, linewidth=0.5).figure


if __name__ == "__main__":
    # Groups of friends can lie round their leader in several orders, and swap places slowly.
    result = run(thin=5)
    print(result.summary(invariants, max_rows=6))
    right = np.sum(sides(result) == with_instructor)
    print(f"\n{right} of {len(graph)} members are nearer to the leader whom they followed.")
    draw(result).savefig(Path(__file__).with_suffix(".png"), dpi=150)
