"""A symmetry across the sites of a model."""

from homjax.interop.numpyro.model import Symmetry
from homjax.spaces.base import Space
from homjax.spaces.orbits import Orbits
from homjax.spaces.product import as_space

_FORM = 'Pass a function such as `lambda sites: homjax.symmetries.labels(sites, ["means"])`.'


class Declared:
    """The kernel's argument `symmetry`, checked. It builds each quotient once, as that compiles."""

    def __init__(self, symmetry: Symmetry) -> None:
        if not callable(symmetry):
            raise TypeError(f"symmetry is {symmetry!r}, not a function. {_FORM}")
        self._symmetry = symmetry
        self._built: dict[Space, Space] = {}

    def __call__(self, factors: dict[str, Space]) -> Space:
        plain = as_space(factors)
        if plain not in self._built:
            quotient = inner = self._symmetry(dict(factors))
            while isinstance(inner, Orbits):
                inner = inner.space
            if inner != plain:
                raise ValueError(
                    f"symmetry returned {quotient!r}, which is no quotient of the sites' spaces, "
                    f"{plain!r}. {_FORM}"
                )
            self._built[plain] = quotient
        return self._built[plain]
