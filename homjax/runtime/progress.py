"""The progress bar."""

import importlib.util
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from homjax.extras import require

_SECONDS_UNASKED = 0.25  # A run that is over sooner shows no bar, unless one was asked for.


def bar_for(progress: Any, num_warmup: int, total: int, traced: bool) -> "Bar | None":
    """What the `progress` argument comes to, here and now, for `total` iterations."""
    if progress is None:
        # A callback would stay in the compiled program, and keep it from being exported or cached.
        watched = not traced and (_in_terminal() or _in_notebook())
        return Bar(num_warmup, total, _SECONDS_UNASKED) if watched and _installed("tqdm") else None
    if not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    if progress:
        require("tqdm", "progress")
    return Bar(num_warmup, total) if progress else None


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It may be None, or closed.
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _installed(module: str) -> bool:
    return sys.modules.get(module) is not None or importlib.util.find_spec(module) is not None


class Bar:
    """One bar over a run's iterations. Its label also shows the search, and any compiling."""

    def __init__(self, num_warmup: int, total: int, delay: float = 0.0) -> None:
        self._due = time.monotonic() + delay
        self._num_warmup, self._total = num_warmup, total
        self._phase = "warm-up" if num_warmup else "sampling"
        self._label = ""
        self._iterating = False  # whether any iterations have been shown
        self._bar: Any = None

    def extend(self, total: int) -> None:
        """Set the end, which a run with a target moves."""
        self._total = total
        if self._bar is not None:
            self._bar.total = total

    def begin_search(self) -> None:
        self._phase = "search"

    def show_compiling(self) -> None:
        self._display("compiling")

    def show_running(self) -> None:
        self._display(self._phase)

    def show(self, iteration: Any, divergences: Any) -> None:
        """Show the iterations done, and the divergences of this phase."""
        iteration = int(iteration)
        self._phase = "warm-up" if iteration <= self._num_warmup else "sampling"
        if not self._is_open():
            return
        if not self._iterating or iteration < self._bar.n:
            # The rate leaves out the compiling, and what an earlier call had done.
            self._bar.n = self._bar.last_print_n = self._bar.initial = iteration
            self._bar.unpause()
            self._iterating = True
        self._bar.set_postfix_str(f"divergences={int(divergences)}", refresh=False)
        self._display(self._phase, iteration - self._bar.n)

    def _is_open(self) -> bool:
        if self._bar is None and time.monotonic() >= self._due:
            widgets = _in_notebook() and _installed("ipywidgets")
            module = require("tqdm.notebook" if widgets else "tqdm", "progress")
            self._bar = module.tqdm(desc=self._phase, total=self._total, miniters=0)
            self._label, self._iterating = self._phase, False
        return self._bar is not None

    def _display(self, label: str, iterations: int = 0) -> None:
        if self._is_open():
            self._bar.set_description_str(label, refresh=False)
            if not self._bar.update(iterations) and label != self._label:
                self._bar.refresh()
            self._label = label

    def _show_and_end(self, iteration: Any, divergences: Any) -> None:
        """A compiled program has no one to close its bar."""
        self.show(iteration, divergences)
        if iteration == self._total:
            self.close()

    def show_traced(self, iteration: Array, divergences: Array) -> None:
        """`show`, from a compiled program. Under `vmap`, one bar counts for the whole batch."""
        jax.debug.callback(self._show_and_end, iteration, _total(divergences))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@jax.custom_batching.custom_vmap
def _total(counts: Array) -> Array:
    return jnp.sum(counts)


@_total.def_vmap
def _total_over_batch(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return _total(counts), False
