"""Models as a textbook prints them, with no care for rounding, and the points that made their data.

Each has one mode, up to signs and order. Far from it, their terms cancel to nothing but rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, i0
from scipy import stats

import homjax as hj


def dirichlet_counts(rng):
    truth = np.array([0.8, 2.0, 5.0, 1.2])
    y = rng.multinomial(40, rng.dirichlet(truth, 60))

    def logdensity(a):
        terms = jnp.sum(gammaln(a + y) - gammaln(a), axis=1)
        return jnp.sum(terms + gammaln(a.sum()) - gammaln(a.sum() + 40)) - 5 * jnp.log1p(a.sum())

    return logdensity, hj.Positive(4), truth


def overdispersed_trials(rng):
    y = rng.binomial(100, rng.beta(3, 9, 200))

    def logdensity(p):
        a, b = p[0] * p[1], (1 - p[0]) * p[1]
        terms = gammaln(a + y) - gammaln(a) + gammaln(b + 100 - y) - gammaln(b)
        return jnp.sum(terms + gammaln(a + b) - gammaln(a + b + 100)) - 1.5 * jnp.log(p[1])

    return logdensity, (hj.Interval(0, 1), hj.Positive()), (0.25, 12.0)


def robust_regression(rng):
    x = rng.normal(size=150)
    y = 40 + 7 * x + 3 * rng.standard_t(4, 150)

    def logdensity(p):
        (a, b), (s, nu) = p
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu * s**2) / 2
        misfit = jnp.sum(jnp.log(1 + ((y - a - b * x) / s) ** 2 / nu))
        return 150 * constant - (nu + 1) / 2 * misfit - 2 * jnp.log1p(nu)

    return logdensity, (hj.Euclidean(2), hj.Positive(2)), (np.array([40.0, 7]), np.array([3.0, 4]))


def gamma_shape(rng):
    y = rng.gamma(6, 50, 100)

    def logdensity(p):
        a, b = p
        return jnp.sum(a * jnp.log(b) - gammaln(a) + (a - 1) * np.log(y) - b * y) - jnp.log(a * b)

    return logdensity, hj.Positive(2), np.array([6, 0.02])


def beta_regression(rng):
    x = rng.normal(size=100)
    y = rng.beta(20 * stats.logistic.cdf(x), 20 * stats.logistic.cdf(-x))

    def logdensity(p):
        mu = 1 / (1 + jnp.exp(-p[0][0] - p[0][1] * x))
        a, b = mu * p[1], (1 - mu) * p[1]
        constant = gammaln(a + b) - gammaln(a) - gammaln(b)
        return jnp.sum(constant + (a - 1) * np.log(y) + (b - 1) * np.log(1 - y)) - jnp.log(p[1])

    return logdensity, (hj.Euclidean(2), hj.Positive()), (np.array([0.0, 1]), 20.0)


def counts(rng):
    y = rng.negative_binomial(3, 3 / 53, 150)

    def logdensity(p):
        r, mu = p
        terms = gammaln(y + r) - gammaln(r) + r * jnp.log(r) - (r + y) * jnp.log(r + mu)
        return jnp.sum(terms + y * jnp.log(mu)) - 2 * jnp.log1p(r) - jnp.log(mu)

    return logdensity, hj.Positive(2), np.array([3.0, 50])


def covariance_by_inverse(rng):
    truth = np.eye(4) + 2
    y = rng.multivariate_normal(np.zeros(4), truth, 50)

    def logdensity(S):
        return -25 * jnp.log(jnp.linalg.det(S)) - jnp.sum(y @ jnp.linalg.inv(S) * y) / 2

    return logdensity, hj.SPD(4, measure="invariant"), truth


def scales_and_correlations(rng):
    truth = np.array([1.0, 10, 0.3]), (np.eye(3) + 1) / 2
    y = rng.multivariate_normal(np.zeros(3), truth[1], 80) * truth[0]

    def logdensity(p):
        S = p[0][:, None] * p[1] * p[0]
        return -40 * jnp.linalg.slogdet(S)[1] - jnp.trace(jnp.linalg.solve(S, y.T @ y)) / 2

    return logdensity, (hj.Positive(3), hj.Correlation(3)), truth


def one_factor(rng):
    truth = np.array([2.0, -1, 1.5, 1, 3]), np.ones(5)
    y = rng.normal(size=(200, 1)) * truth[0] + rng.normal(size=(200, 5))

    def logdensity(p):
        S = jnp.outer(p[0], p[0]) + jnp.diag(p[1] ** 2)
        fit = -100 * jnp.linalg.slogdet(S)[1] - jnp.trace(jnp.linalg.inv(S) @ (y.T @ y)) / 2
        return fit - jnp.sum(jnp.log1p(p[1] ** 2))

    return logdensity, (hj.Euclidean(5), hj.Positive(5)), truth


def gaussian_process(rng):
    x, truth = np.linspace(0, 10, 25), np.array([2.0, 1.5, 0.3])

    def covariance(p):
        return p[0] ** 2 * jnp.exp(-(((x[:, None] - x) / p[1]) ** 2) / 2) + p[2] ** 2 * np.eye(25)

    y = np.linalg.cholesky(covariance(truth)) @ rng.normal(size=25)

    def logdensity(p):
        K = covariance(p)
        return -(jnp.linalg.slogdet(K)[1] + y @ jnp.linalg.inv(K) @ y) / 2 - jnp.sum(
            jnp.log1p(p**2)
        )

    return logdensity, hj.Positive(3), truth


def expanded_squares(rng):
    X = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    y = X @ [5, -2, 1] + rng.normal(size=60)

    def logdensity(p):
        b, s = p
        return -(y @ y - 2 * b @ (X.T @ y) + b @ (X.T @ X) @ b) / (2 * s**2) - 61 * jnp.log(s)

    return logdensity, (hj.Euclidean(3), hj.Positive()), (np.array([5.0, -2, 1]), 1.0)


def wind_directions(rng):
    y = rng.vonmises(1, 8, 60)

    def logdensity(p):
        fit = p[1] * jnp.sum(p[0][0] * np.cos(y) + p[0][1] * np.sin(y))
        return fit - 60 * jnp.log(i0(p[1])) - jnp.log1p(p[1] ** 2)

    return logdensity, (hj.Sphere(1), hj.Positive()), (np.array([np.cos(1), np.sin(1)]), 8.0)


def floods(rng):
    y = stats.genextreme(-0.2, 100, 30).rvs(80, random_state=rng)

    def logdensity(p):
        (mu, xi), s = p
        t = 1 + xi * (y - mu) / s
        return -jnp.sum(jnp.log(s) + (1 + 1 / xi) * jnp.log(t) + t ** (-1 / xi)) - 2 * xi**2

    return logdensity, (hj.Euclidean(2), hj.Positive()), (np.array([100, 0.2]), 30.0)


def lifetimes(rng):
    y = 1000 * rng.weibull(1.7, 100)

    def logdensity(p):
        k, s = p
        return jnp.sum(jnp.log(k / s) + (k - 1) * jnp.log(y / s) - (y / s) ** k) - jnp.log(k * s)

    return logdensity, hj.Positive(2), np.array([1.7, 1000])


MODELS = [
    *(dirichlet_counts, overdispersed_trials, robust_regression, gamma_shape, beta_regression),
    *(counts, covariance_by_inverse, scales_and_correlations, one_factor, gaussian_process),
    *(expanded_squares, wind_directions, floods, lifetimes),
]
