"""Hoff's eigenmodel of who meets whom among the 77 characters of Les Misérables.

Characters i and j share a chapter with log-odds c + (U diag(λ) Uᵀ)ᵢⱼ. U is uniform on
Stiefel(77, 3) a priori, λ is N(0, 16²) and c is N(0, 10²).
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx
import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

import homjax as hj

graph = networkx.les_miserables_graph()
edges = networkx.to_numpy_array(graph, weight=None)
pairs = np.triu(np.ones_like(edges), 1)

# The density ignores the order and the signs of the columns of U, so count those copies as one.
parts = {"U": hj.Stiefel(len(graph), 3), "weights": hj.Euclidean(3), "intercept": hj.Euclidean()}
space = hj.symmetries.columns(parts, "U", ["weights"])


def log_odds(point):
    return point["intercept"] + (point["U"] * point["weights"]) @ point["U"].T


def logdensity(point):
    logits = log_odds(point)
    likelihood = jnp.sum(pairs * (edges * logits - jax.nn.softplus(logits)))
    prior = jnp.sum(point["weights"] ** 2) / 16**2 + point["intercept"] ** 2 / 10**2
    return likelihood - prior / 2


def probabilities(point):
    return (pairs + pairs.T) * jax.nn.sigmoid(log_odds(point))


def of_interest(point):
    return {
        "weights": point["weights"],
        "intercept": point["intercept"],
        "degrees": probabilities(point).sum(axis=1),
    }


def run(**options):
    return hj.sample(jax.random.key(0), logdensity, space, **options)


def mean_probabilities(result):
    some = jax.tree.map(lambda leaf: jnp.concatenate(leaf[:, ::10]), result.draws)
    return np.asarray(jax.vmap(probabilities)(some).mean(axis=0))


def draw(result):
    fitted = mean_probabilities(result)
    order = hierarchy.leaves_list(hierarchy.linkage(pdist(fitted), "ward", optimal_ordering=True))
    figure, ax = plt.subplots(figsize=(10, 8.5), layout="constrained")
    image = ax.imshow(fitted[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    ax.plot(*np.nonzero(edges[np.ix_(order, order)]), ".", color="#d55e00", markersize=3)
    ax.set_yticks(range(len(graph)), np.array(graph.nodes)[order], fontsize=6)
    ax.set(xticks=[], title="Dots mark characters who meet")
    figure.colorbar(image, label="posterior probability of meeting", shrink=0.6)
    return figure


if __name__ == "__main__":
    result = run(target_ess=400)
    print(result.summary(of_interest, max_rows=6))
    draw(result).savefig(Path(__file__).with_suffix(".png"))
