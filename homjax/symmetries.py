"""Ready-made quotients, for the symmetries that models most often have.

Each function returns a space for `sample`, which works as a `Quotient` does: write the density as
you would without it, and every draw comes back as the same copy.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import scipy  # Its submodules load when first used.

from homjax.linalg.products import matmul
from homjax.spaces.base import Point, Space
from homjax.spaces.components import Components, Names
from homjax.spaces.groups import SO
from homjax.spaces.quotient import Quotient

__all__ = ["columns", "crystal", "labels"]


def labels(
    space: dict[Any, Any],
    names: str | Iterable[Hashable],
    *,
    transitions: str | Iterable[Hashable] = (),
    near: Point | None = None,
) -> Space:
    """`space`, up to the order of the components of a mixture or the states of a Markov chain.

    The components are reported with the largest value of the first of `names` first. Matching k of
    them to a draw costs O(k³).

    Args:
        space: A dict of spaces.
        names: The keys of the factors that have the components on their first axis, such as
            `Simplex(k)`, `Euclidean(k, 2)` or `Power(Sphere(2), k)`.
        transitions: The keys of any that have them on two axes, such as `Power(Simplex(k), k)`.
            They are reordered with the rest, but play no part in telling components apart.
        near: A point, to whose order the components are matched instead.
    """
    rows = _names("names", names, needed=True)
    return Components(space, rows, Names("frame"), _names("transitions", transitions), near)


def columns(
    space: dict[Any, Any],
    frame: str | Iterable[Hashable],
    others: str | Iterable[Hashable] = (),
    *,
    near: Point | None = None,
) -> Space:
    """`space`, up to the order and the signs of the columns of a matrix, as in PCA.

    The columns are reported with the largest value of the first of `others` first, and each with
    its largest entry positive. A rotation stays one, so the sign of its last column follows.

    Args:
        space: A dict of spaces.
        frame: The key of a `Stiefel(n, k)`, an `SO(k)` or a `Euclidean(n, k)`. Or the keys of
            several whose columns change together, such as U and V in U diag(s) Vᵀ.
        others: The keys of the factors that have an entry for each column on their first axis,
            such as their scales. They are reordered, and keep their signs.
        near: A point, to whose order and signs the columns are matched instead.
    """
    frames = _names("frame", frame, needed=True)
    return Components(space, _names("others", others), frames, Names("transitions"), near)


def crystal(name: str, *, near: Point | None = None) -> Quotient:
    """Orientations of a crystal or a molecule: `SO(3)`, with R and `R @ g` counted as one.

    A rotation takes the body's axes to the world's, and g runs over the body's point group. The
    copy that is reported is the one that turns least, and `distance` is the disorientation.

    Args:
        name: As for SciPy's `Rotation.create_group`: `"O"` for cubic, `"T"`, `"I"`, `"Dn"` as in
            `"D6"` for hexagonal, or `"Cn"`. The main axis is z.
        near: A rotation, to which the reported copy is nearest instead.
    """
    try:
        group = scipy.spatial.transform.Rotation.create_group(name)
    except ValueError:
        raise ValueError(
            f'name must be "O", "T", "I", or "D" or "C" with a number, not {name!r}. Cubic '
            'crystals are "O", hexagonal ones "D6", tetragonal "D4" and orthorhombic "D2".'
        ) from None
    return Quotient(SO(3), lambda g, R: matmul(R, g.astype(R.dtype)), group, near)


def _names(argument: str, given: Any, needed: bool = False) -> Names:
    if isinstance(given, set | frozenset):
        raise TypeError(f"{argument} is a set, but the first name matters. Pass a list.")
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    keys = (given,) if is_one else tuple(given)
    if needed and not keys:
        raise ValueError(f"{argument} is empty. Pass the key of at least one factor of space.")
    return Names(argument, keys)
