"""The lattice's plaquette without gradients, from Metropolis updates of one link at a time."""

import numpy as np
from scipy.linalg import expm

from benchmarks.race.costly import Lattice

_HITS, _STEP, _PROPOSALS, _BURN_IN = 6, 0.12, 2000, 200


def _dagger(U: np.ndarray) -> np.ndarray:
    return U.conj().mT


def _proposals(rng: np.random.Generator) -> np.ndarray:
    """Matrices of SU(3) near the identity, each with its inverse, so that a move is symmetric."""
    A = rng.normal(size=(_PROPOSALS, 3, 3, 2)) @ [1, 1j]
    A = A - _dagger(A)
    A -= np.trace(A, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    steps = expm(_STEP * A / 2)
    return np.concatenate([steps, _dagger(steps)])


def _staples(U: np.ndarray, mu: int) -> np.ndarray:
    """The sum of the six three-link paths from the end of each link along mu back to its start."""
    total = np.zeros_like(U[mu])
    for nu in set(range(4)) - {mu}:
        ahead = np.roll(U[nu], -1, mu)
        total += ahead @ _dagger(U[nu] @ np.roll(U[mu], -1, nu))
        total += np.roll(_dagger(U[mu] @ ahead) @ U[nu], 1, nu)
    return total


def _chain(rng: np.random.Generator, lattice: Lattice, sweeps: int) -> list[float]:
    sites = (lattice.side,) * 4
    U = np.tile(np.eye(3, dtype=complex), (4, *sites, 1, 1))
    parity, proposals, found = np.indices(sites).sum(axis=0) % 2, _proposals(rng), []
    for _ in range(_BURN_IN + sweeps):
        traces = []
        for mu, colour in np.ndindex(4, 2):  # Such links share no plaquette.
            chosen = parity == colour
            links, staples = U[mu][chosen], _staples(U, mu)[chosen]
            trace = np.einsum("nij,nji->n", links, staples).real
            for _ in range(_HITS):
                new = proposals[rng.integers(len(proposals), size=len(links))] @ links
                new_trace = np.einsum("nij,nji->n", new, staples).real
                accepted = np.log(rng.random(len(links))) < lattice.beta / 3 * (new_trace - trace)
                links[accepted], trace[accepted] = new[accepted], new_trace[accepted]
            U[mu][chosen] = links
            traces.append(trace.mean() / (3 * 6))
        found.append(np.mean(traces))
    return found[_BURN_IN:]


def plaquettes(rng: np.random.Generator, lattice: Lattice, chains: int, sweeps: int) -> np.ndarray:
    """The mean of ⅓ Re tr round the plaquettes, on axes (chain, sweep, 1)."""
    return np.array([_chain(rng, lattice, sweeps) for _ in range(chains)])[..., None]
