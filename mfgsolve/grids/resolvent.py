"""Solves linear systems in a generator, each by the quickest method that its pattern allows."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, spilu, splu

if TYPE_CHECKING:
    from mfgsolve.grids.generator import Generator

#: A banded factorisation is the faster up to this distance between linked nodes, or while this share of the band is
#: filled.
WIDEST_BAND, FILLED = 32, 0.25
#: It stays so if agents jump to no more than so many nodes for each discrete state, of at least so many states.
FEW_TARGETS, FEW_STATES = 4, 6
#: With two continuous states, factors fill in with the square of the discrete ones. Beyond so many, GMRES is faster.
MOST_FACTORISED = 8
#: It stops at the first share of the solution, or the second of the error in a guess.
SOLVED, IMPROVED = 1e-8, 1e-5


class Resolvent:
    """The inverse of shift - A, factorised once. The shift may be complex.

    It is the transpose that is factorised. Its columns are diagonally dominant, so no rows are exchanged and nothing
    cancels: each entry of a solution keeps its relative precision, though values may span hundreds of powers of ten.
    """

    def __init__(self, generator: Generator, shift: np.ndarray | complex) -> None:
        self.batch, self.factors = generator.batch, _factors(generator, shift)

    def solve(self, right: np.ndarray, *, forward: bool = False, block: int | None = None) -> np.ndarray:
        """Solve for flat right-hand sides [node] or [node, column], of every aggregate state or of the one `block`."""
        blocks = slice(0, self.batch) if block is None else slice(block, block + 1)
        return self.factors.solve(right, forward, blocks)

    def solve_near(self, guess: np.ndarray, right: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """Solve for a flat right-hand side, as a step of an outer iteration that has a guess at the answer."""
        if not isinstance(self.factors, _Sparse):
            return self.solve(right, forward=forward)
        parts = zip(self.factors.blocks, np.split(right, self.batch), np.split(guess, self.batch))
        return np.concatenate([each.solve(part, forward, start) for each, part, start in parts])


def _factors(generator: Generator, shift: np.ndarray | complex) -> _Banded | _Bordered | _Sparse:
    grid, jumps = generator.grid, generator.jumps
    diagonal, width = np.ravel(shift + generator.outflow), max(generator.diagonals)
    if width <= WIDEST_BAND or len(generator.diagonals) > 2 * FILLED * width or not grid.axes:
        if jumps is None:
            return _Banded(generator, diagonal)
        reached = np.bincount(jumps.indices, minlength=len(diagonal)).reshape(generator.batch, -1) > 0
        if reached.sum(-1).max() <= FEW_TARGETS * max(grid.states, FEW_STATES):
            return _Bordered(_Banded(generator, diagonal), jumps, reached)
    return _Sparse(generator, diagonal)


class _Banded:
    """Leaves out where agents jump to."""

    def __init__(self, generator: Generator, diagonal: np.ndarray) -> None:
        self.size, self.width = generator.grid.size, max(generator.diagonals)
        bands = np.zeros((diagonal.size, 3 * self.width + 1), diagonal.dtype).T
        bands[2 * self.width] = diagonal
        for offset, rates in generator.diagonals.items():
            bands[2 * self.width + offset] = -rates.ravel()
        factorise, self._substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
        self.bands, self.pivots, _ = factorise(bands, self.width, self.width, overwrite_ab=True)
        # NaN can make rows change places between aggregate states. A solve for one of those would write outside it.
        rows = np.arange(diagonal.size, dtype=self.pivots.dtype)
        if np.any(self.pivots[self.pivots != rows] // self.size != rows[self.pivots != rows] // self.size):
            self.bands, self.pivots = self.bands * np.nan, rows

    def solve(self, right: np.ndarray, forward: bool, blocks: slice) -> np.ndarray:
        nodes = slice(blocks.start * self.size, blocks.stop * self.size)
        bands, pivots = self.bands[:, nodes], self.pivots[nodes] - nodes.start
        return self._substitute(bands, self.width, self.width, right, pivots, trans=int(not forward))[0]


class _Bordered:
    """Adds jumps to the few nodes that are `reached` [aggregate state, node], by Woodbury's formula.

    `arrivals` [aggregate state, node, target] has the discounted number of times that an agent lands at each.
    """

    def __init__(self, banded: _Banded, jumps: sparse.csr_array, reached: np.ndarray) -> None:
        count, sources = max(reached.sum(-1).max(), 1), np.repeat(np.arange(reached.size), np.diff(jumps.indptr))
        self.banded, self.targets = banded, np.argsort(~reached, kind="stable")[:, :count, None]
        places = sources * count + (reached.cumsum(-1).ravel() - 1)[jumps.indices]
        rates = np.bincount(places, jumps.data, reached.size * count).reshape(-1, count)
        first = banded.solve(rates, False, slice(0, len(reached))).reshape(*reached.shape, count)
        try:
            self.arrivals = first @ np.linalg.inv(np.eye(count) - np.take_along_axis(first, self.targets, 1))
        except np.linalg.LinAlgError:
            self.arrivals = first * np.nan

    def solve(self, right: np.ndarray, forward: bool, blocks: slice) -> np.ndarray:
        arrivals, targets = self.arrivals[blocks], self.targets[blocks, :, 0]
        rows, shape = np.arange(len(targets))[:, None], (*arrivals.shape[:2], -1)
        if not forward:
            before = self.banded.solve(right, False, blocks).reshape(shape)
            return (before + arrivals @ before[rows, targets]).reshape(right.shape)
        sources = right.reshape(shape).astype(arrivals.dtype)
        sources[rows, targets] += arrivals.swapaxes(1, 2) @ sources
        return self.banded.solve(sources.reshape(right.shape), True, blocks)


class _Sparse:
    """Has a solver for each aggregate state."""

    def __init__(self, generator: Generator, diagonal: np.ndarray) -> None:
        grid, size = generator.grid, generator.grid.size
        systems = -generator.matrix(-diagonal)
        iterated = len(grid.axes) > 1 and grid.states > MOST_FACTORISED
        self.blocks: list[_Factorised | _Iterated] = []
        for start in range(0, diagonal.size, size):
            own = slice(start, start + size)
            system = systems[own, own] if generator.batch > 1 else systems
            targets = generator.jumps[own].indices - start if generator.jumps is not None else np.zeros(0, int)
            if iterated:
                self.blocks.append(_Iterated(system, grid.shape, targets))
            else:
                order = _elimination_order(grid.shape, tuple(k for k in generator.diagonals if abs(k) < grid.states))
                self.blocks.append(_Factorised(system, order, targets))

    def solve(self, right: np.ndarray, forward: bool, blocks: slice) -> np.ndarray:
        parts = zip(self.blocks[blocks], np.split(right, blocks.stop - blocks.start))
        return np.concatenate([each.solve(part, forward) for each, part in parts])


@functools.lru_cache(32)
def _elimination_order(shape: tuple[int, ...], switches: tuple[int, ...]) -> np.ndarray:
    """Return the nodes in an order that keeps factors sparse. Finding it takes longer than factorising does.

    It is by minimum degree, for links along each axis and between discrete states that are `switches` apart.
    """
    links = sparse.eye_array(1)
    for axis, count in enumerate(shape):
        offsets = sorted({0, *switches}) if axis == len(shape) - 1 else [-1, 0, 1]
        links = sparse.kronsum(sparse.dia_array((np.ones((len(offsets), count)), offsets), (count, count)), links)
    dominant = (links + links.sum(0).max() * sparse.eye_array(links.shape[0])).tocsc()
    options = {"SymmetricMode": True}
    return np.argsort(spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c)


class _Factorised:
    """Eliminates the nodes in an `order`, and the `targets` of jumps last. A singular system gives NaN."""

    def __init__(self, system: sparse.csr_array, order: np.ndarray, targets: np.ndarray) -> None:
        last = np.bincount(targets, minlength=len(order)) > 0
        self.order = order[np.argsort(last[order], kind="stable")]
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(len(order))
        rows = system[self.order]
        transpose = sparse.csc_array((rows.data, self.rank[rows.indices], rows.indptr), system.shape)
        self.factors: SuperLU | None
        try:
            self.factors = splu(transpose, "NATURAL", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError:
            self.factors = None

    def solve(self, right: np.ndarray, forward: bool, guess: np.ndarray | None = None) -> np.ndarray:
        if self.factors is None:
            return right * np.nan
        return self.factors.solve(right[self.order], "N" if forward else "T")[self.rank]


class _Iterated:
    """GMRES, with the exact solution for agents who keep their discrete state. It gives NaN if it does not settle."""

    def __init__(self, system: sparse.csr_array, shape: tuple[int, ...], targets: np.ndarray) -> None:
        states, entries = shape[-1], system.tocoo()
        stays = entries.row % states == entries.col % states
        within = sparse.csr_array((entries.data[stays], (entries.row[stays], entries.col[stays])), system.shape)
        order = _elimination_order((*shape[:-1], 1), ()) * states + np.arange(states)[:, None]
        self.staying = _Factorised(within, order.ravel(), targets)
        self.switching = within - system

    def solve(self, right: np.ndarray, forward: bool, guess: np.ndarray | None = None) -> np.ndarray:
        if right.ndim > 1:
            return np.column_stack([self.solve(column, forward) for column in right.T])
        switching, start = self.switching.T if forward else self.switching, 0 * right if guess is None else guess
        gap = self.staying.solve(right + switching @ start, forward) - start
        if not np.isfinite(gap).all():
            return gap * np.nan
        operator = LinearOperator(
            switching.shape, lambda x: x - self.staying.solve(switching @ x, forward), dtype=gap.dtype
        )
        tolerance = SOLVED if guess is None else IMPROVED
        rounding = 1e-5 * SOLVED * np.linalg.norm(start)
        change, failed = gmres(operator, gap, rtol=tolerance, atol=rounding, restart=40, maxiter=20)
        return gap * np.nan if failed else start + change
