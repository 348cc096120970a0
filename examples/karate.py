"""The 34 members of Zachary's karate club, placed in the hyperbolic plane by their friendships.

Members at distance d are friends with log-odds c − 2 log cosh d, smooth at d = 0 and linear
far from it. A priori each member has density exp(−cosh r / 2) at distance r from the origin, and c
is N(0, 5²). The model is not told how the club later split.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx
import numpy as np

import homjax as hj
from homjax import plot

graph = networkx.karate_club_graph()
edges = networkx.to_numpy_array(graph, weight=None)
pairs = np.triu(np.ones_like(edges), 1)
with_instructor = np.array([club == "Mr. Hi" for _, club in graph.nodes(data="club")])
INSTRUCTOR, PRESIDENT = 0, 33
BLUE, ORANGE = "#0072b2", "#d55e00"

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
    """The layout has countless shallow optima, and the chains wander freely among them.

    So there is no best one to search for. Each chain starts from a random layout of its own, and
    R-hat tells whether they agree. With the usual steps, a few draws would diverge.
    """
    rng = np.random.default_rng(0)
    across = rng.normal(size=(4, len(graph), 2))
    height = np.sqrt(1 + np.sum(across**2, axis=-1, keepdims=True))
    init = {"members": np.concatenate([height, across], axis=-1), "intercept": np.zeros(4)}
    options = {"init": init, "target_acceptance": 0.99} | options
    return hj.sample(jax.random.key(0), logdensity, space, keep=invariants, **options)


def sides(result):
    """Whether each member is, on average, nearer to the instructor than to the president."""
    return np.mean(result.draws["leaning"], axis=(0, 1)) > 0


def one_layout(result):
    """A draw of the positions themselves, by carrying the chains on for one step without `keep`."""
    options = {"init": result.state, "num_warmup": 0, "num_samples": 1}
    more = hj.sample(jax.random.key(1), logdensity, space, **options)
    return np.asarray(more.draws["members"][0, 0], float)


def draw(result, x):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    plot.poincare(x, c=np.where(with_instructor, ORANGE, BLUE), s=10 * edges.sum(1), ax=left)
    # A geodesic is a straight line, scaled back onto the hyperboloid.
    lines = np.linspace(*x[np.array(graph.edges).T], 100, axis=1)
    geodesics = lines / np.sqrt(lines**2 @ [1, -1, -1])[..., None]
    plot.paths(geodesics, ax=left, linewidth=0.5)
    left.set_title("One draw. Lines are friendships; larger dots have more.", fontsize="medium")

    low, middle, high = np.percentile(result.draws["leaning"], [5, 50, 95], axis=(0, 1))
    rank, bars = np.argsort(np.argsort(middle)), np.array([middle - low, high - middle])
    for side, color, name in (True, ORANGE, "instructor"), (False, BLUE, "president"):
        i, label = with_instructor == side, f"Followed the {name}"
        right.errorbar(rank[i], middle[i], bars[:, i], fmt="o", color=color, label=label)
    right.axhline(0, color="0.6", linewidth=0.8)
    right.set(xticks=[], xlabel="Members", ylabel="Leaning to the instructor: median, 90% interval")
    right.legend(loc="upper left", frameon=False)
    return figure


if __name__ == "__main__":
    result = run()
    print(result.summary(max_rows=6))
    right = np.sum(sides(result) == with_instructor)
    print(f"\n{right} of {len(graph)} members are nearer to the leader whom they followed.")
    draw(result, one_layout(result)).savefig(Path(__file__).with_suffix(".png"), dpi=100)
