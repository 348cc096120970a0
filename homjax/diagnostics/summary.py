"""`Result.summary`: what the draws say, and how far to trust it."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from homjax.arguments import between, count
from homjax.diagnostics import checks
from homjax.diagnostics.columns import columns_of
from homjax.diagnostics.convergence import mcse
from homjax.diagnostics.health import Health, Outcome
from homjax.diagnostics.mapping import map_draws
from homjax.diagnostics.mixing import Limits, limits_for
from homjax.diagnostics.modes import Mode, find_modes
from homjax.diagnostics.page import Page, with_error
from homjax.diagnostics.problem import Symptom
from homjax.diagnostics.regions import Regions, flat
from homjax.diagnostics.table import COLUMNS, tabulate
from homjax.diagnostics.variables import on_host, pooled
from homjax.spaces import statistics
from homjax.spaces.base import Space
from homjax.spaces.power import Power

_DIAGNOSED = 4_000_000  # values of one quantity; this takes a second or two
_FEWEST_DIAGNOSED = 20  # rows of one quantity

Table = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Means, intervals and convergence diagnostics. Print it, or index it by a column's name.

    For a batch of problems from `vmap`, each array but `name` has the batch's axes first.

    Attributes:
        mean: A point of the space that stands for the draws; for a function, its pytree of means.
        table: The columns `name`, `mean`, `sd`, `lower`, `upper`, `mcse`, `ess_bulk`, `ess_tail`
            and `r_hat`, as arrays. The central interval from `lower` to `upper` holds `prob` of the
            draws; for an angle it lies round the mean, and so may pass ±π. The table has the rows
            that printing hides too. Of a variable with more than four million values in one run,
            it has those that a quick screen finds to mix worst.
        warnings: What casts doubt on the draws, in words, each with its cure.
        modes: With tempering or jumps, the clusters that the draws fall into, largest first, each
            with its `share`, that share's `error` and its own `mean`. Otherwise it is None, as it
            is for a batch.
        round_trips: How often a replica went from the hottest temperature to the coldest and back.
            Without tempering, this and the rest are None.
        log_normalizer: log Z, or NaN if it is unknown.
        log_normalizer_error: Its Monte Carlo standard error.
    """

    mean: Any
    table: Table
    warnings: list[str]
    _page: Page
    _regions: Regions
    _max_rows: int
    modes: list[Mode] | None = None
    round_trips: Any = None
    log_normalizer: Any = None
    log_normalizer_error: Any = None

    @functools.cached_property
    def radius(self) -> Any:
        """For each factor, the distance from `mean` that holds `prob` of the draws.

        It is a pytree like the space, in which a `Power` has one for each copy. Each array that a
        function returns counts as one Euclidean factor.
        """
        return self._regions.radius()

    @functools.cached_property
    def covariance(self) -> Any:
        """For each factor, the `(dim, dim)` covariance of `log(mean, draw)`, as for `radius`."""
        return self._regions.covariance()

    @functools.cached_property
    def _printed(self) -> Page:
        return self._page._replace(remarks=self._regions.lines(self._max_rows) + self._page.remarks)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.table:
            raise KeyError(f"{column!r} is not a column. Pass one of {', '.join(self.table)}.")
        return self.table[column]

    def __repr__(self) -> str:
        return self._printed.text()

    def _repr_html_(self) -> str:
        return self._printed.html()


def summarise(
    outcome: Outcome, function: Callable[[Any], Any] | None, max_rows: int, prob: float = 0.9
) -> Summary:
    """The summary of the draws, or of a `function` of them."""
    max_rows = count("max_rows", max_rows)
    prob = float(between("prob", prob, 0, 1))
    space, health, kept = outcome.space, outcome.health, outcome.kept
    draws, stats = on_host(outcome.draws, outcome.stats, "summary()", batches=True)
    problems = checks.problems(outcome)
    *sizes, num_chains, num_draws = stats["diverging"].shape
    batch = tuple(sizes)
    tempered = _tempering(stats, health)
    crosses = bool(tempered) or health.jump_shares is not None
    modes = _modes(None if kept else space, draws) if crosses and not batch else None
    if function is not None:
        draws, kept = jax.device_get(map_draws(function, draws, len(batch) + 2)), True
    # The problems of a batch are summed up as the copies of a Power are.
    geometry = None if kept else Power(space, *batch) if batch else space
    by_chain = jax.tree.map(lambda x: np.moveaxis(x, (len(batch), len(batch) + 1), (0, 1)), draws)
    points = pooled(by_chain)
    variables = columns_of(geometry, by_chain, num_chains, "x" if function is None else "f")
    if not variables:
        raise ValueError("There is nothing to summarise. Return an array from function or keep.")

    symptoms = {symptom for problem in problems for symptom in problem.symptoms}
    if function is not None and symptoms.isdisjoint({Symptom.FAILURE, Symptom.STUCK}):
        problems += checks.problems(outcome.with_values(draws), checks.VALUE_CHECKS, "f")
    marks = bool(problems)

    most = max(_DIAGNOSED // (num_chains * num_draws), _FEWEST_DIAGNOSED, max_rows)
    width = sum(columns.values.shape[-1] for columns in variables) // math.prod(batch)
    limits = limits_for(num_chains, num_draws, width)
    tables, sections = [], []
    for name in dict.fromkeys(columns.name for columns in variables):
        own = [columns for columns in variables if columns.name == name]
        tables.append(_join([tabulate(columns, batch, most, prob) for columns in own]))
        size = sum(columns.values.shape[-1] for columns in own)
        sections.append(_section(tables[-1], name, size, max_rows, limits, marks))

    warnings = [problem.text for problem in problems]
    warnings += checks.unjudged(num_chains, num_draws, health)
    remarks = []
    if modes is not None:
        remarks = [_of_tempering(**tempered) if tempered else _of_jumps(health), _of_modes(modes)]
    page = Page(_heading(stats, prob), sections, remarks, warnings)
    mean = _mean(None if kept else space, points, len(batch))
    regions = Regions(geometry, mean, points, prob) if geometry else flat(mean, points, batch, prob)
    return Summary(mean, _join(tables), warnings, page, regions, max_rows, modes, **tempered)


def _tempering(stats: dict, health: Health) -> dict[str, Any]:
    """The attributes that only a tempered run has."""
    if health.round_trips is None:
        return {}
    batch = stats["diverging"].shape[:-2]
    value = np.full(
        batch, np.nan if health.log_normalizer is None else health.log_normalizer, float
    )
    error = np.full(batch, np.nan)
    if (series := stats.get("log_normalizer")) is not None:
        constant = (np.ptp(series, axis=(-2, -1)) == 0) & (math.prod(series.shape[-2:]) > 1)
        error = np.where(np.isnan(value), np.nan, np.where(constant, 0, mcse(series)))
    found = {
        "round_trips": np.sum(np.reshape(health.round_trips, (*batch, -1)), axis=-1),
        "log_normalizer": value,
        "log_normalizer_error": error,
    }
    return found if batch else {name: number.item() for name, number in found.items()}


def _modes(space: Space | None, draws: Any) -> list[Mode]:
    empty = not any(leaf.size for leaf in jax.tree.leaves(draws))
    return [] if empty else find_modes(space, draws, functools.partial(_mean, space))


def _of_tempering(round_trips: int, log_normalizer: float, log_normalizer_error: float) -> str:
    remark = f"Tempering made {_counted(round_trips, 'round trip')}."
    if math.isnan(log_normalizer):
        return remark
    return f"{remark} log Z = {with_error(log_normalizer, log_normalizer_error)}."


def _of_jumps(health: Health) -> str:
    found = _counted(int(np.count_nonzero(np.asarray(health.jump_shares))), "mode")
    crossings = _counted(int(np.sum(np.asarray(health.crossings))), "crossing")
    return (
        f"Jumps weighed the {found} that the search found, in {crossings}. Only tempering looks "
        "further."
    )


def _of_modes(modes: list[Mode]) -> str:
    if len(modes) < 2:
        return "The draws show one mode."
    shares = ", ".join(with_error(mode.share, mode.error) for mode in modes)
    return f"The draws show {len(modes)} modes, with shares {shares}. See `modes`."


def _mean(space: Space | None, draws: Any, batch_axes: int = 0) -> Any:
    """The mean over the first axis, for each problem on the next. It is NaN if a draw is."""
    with np.errstate(all="ignore"):
        means = jax.tree.map(statistics.average, draws)
    if space is None:
        return means
    leaves = jax.tree.leaves(means)
    finite = np.all([np.isfinite(x).all(tuple(range(batch_axes, x.ndim))) for x in leaves], axis=0)
    means = jax.tree.map(lambda x: np.full(x.shape[1:], np.nan, x.dtype), draws)
    if finite.any():
        chosen = ... if finite.all() else finite
        found = statistics.mean(space, jax.tree.map(lambda x: x[:, chosen], draws))
        jax.tree.map(lambda mean, x: operator.setitem(mean, chosen, x), means, found)
    return means


def _join(tables: list[Table]) -> Table:
    keys = "name", *COLUMNS
    return {key: np.concatenate([table[key] for table in tables], axis=-1) for key in keys}


def _section(
    table: Table, name: str, size: int, max_rows: int, limits: Limits, marks: bool
) -> tuple[Table, str]:
    """The worst rows of a variable in their own order, and a note on the rest."""
    with np.errstate(all="ignore"):
        badness = limits.excess(table["r_hat"], table["ess_bulk"], table["ess_tail"])
    badness = np.where(np.isfinite(table["mean"]), badness, np.inf)
    shown = np.sort(np.argsort(-badness, axis=None, kind="stable")[:max_rows])
    index = np.unravel_index(shown, badness.shape)
    rows = {key: table[key][index] for key in COLUMNS} | {"doubtful": marks & (badness[index] > 1)}
    rows["name"] = np.array(
        [
            f"problem {', '.join(map(str, problem))}: " * bool(problem) + table["name"][row]
            for *problem, row in zip(*index, strict=True)
        ]
    )
    if size == len(shown):
        return rows, ""
    note = f"{name}: the worst {len(shown):,} of {size:,} rows; {size - len(shown):,} hidden"
    if size > badness.size:
        note += f". All were screened, and {badness.size:,} diagnosed in full"
    return rows, note + "."


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _heading(stats: dict[str, np.ndarray], prob: float) -> str:
    *batch, num_chains, num_draws = stats["diverging"].shape
    facts = [_counted(int(np.sum(stats["diverging"])), "divergence")]
    if "acceptance_rate" in stats:
        facts.append(f"acceptance {np.mean(stats['acceptance_rate']):.2f}")
    if "n_steps" in stats:
        facts.append(f"{np.mean(stats['n_steps']):.1f} steps a draw")
    run = f"{_counted(num_chains, 'chain')} of {_counted(num_draws, 'draw')}"
    if batch:
        run = f"{_counted(math.prod(batch), 'problem')}, each with {run}"
    return f"{run}: {', '.join(facts)}; {100 * prob:g}% intervals"
