"""Why a run could not start."""

import enum

from homjax.diagnostics.wording import words
from homjax.spaces.base import Space

_PROJECTOR = "Write it in terms of the projector x xᴴ, or sample on Sphere or Stiefel instead."
_SYMMETRIC = (
    "Make it the same at every copy, priors included. The symmetry must change all the parameters "
    "that go together, and have no element that changes the density."
)


class Failure(enum.IntEnum):
    """Why a run could not start."""

    NONE = 0
    OFF_THE_SPACE = 1
    NO_DENSITY = 2
    NO_GRADIENT = 3
    AMBIGUOUS = 4


def explain(failure: int, space: Space, given: bool | None = None) -> str:
    """A failure in words. `given` says whether the user chose the starts, if that is known."""
    density, init = words().density, words().init
    where = {True: init, False: "every random start", None: "the start"}
    subject = density if density.isidentifier() else density.capitalize()
    return {
        Failure.OFF_THE_SPACE: f"init is not on {space!r}. Pass space.project(init).",
        Failure.NO_DENSITY: (
            f"{subject} is NaN or infinite at {where[given]}. Evaluate it at one point to check it "
            f"and its data, and pass a point where it is finite as {init}."
        ),
        Failure.NO_GRADIENT: (
            f"The gradient of {density} is NaN or infinite at {where[given]}. The usual causes are "
            "arccos at ±1, sqrt or norm at 0, and a NaN in the unused branch of jnp.where. Guard "
            f"the argument of that function, or start elsewhere with {init}."
        ),
        Failure.AMBIGUOUS: (
            f"{subject} depends on {space.ambiguity}, so it is not a function on {space!r}. "
            f"{_SYMMETRIC if space.aligns else _PROJECTOR}"
        ),
    }[Failure(failure)]
