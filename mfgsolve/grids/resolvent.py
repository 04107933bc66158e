"""Solves linear systems in a generator, each by the quickest factorisation that its pattern allows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import SuperLU, splu

if TYPE_CHECKING:
    from mfgsolve.grids.generator import Generator

#: Beyond this distance between linked nodes, a sparse factorisation is faster than a banded one.
WIDEST_BAND = 100
#: So it is if agents jump to more than so many nodes, or jump at all where the band is wider than that.
FEW_TARGETS = 24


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


def _factors(generator: Generator, shift: np.ndarray | complex) -> _Banded | _Bordered | _Sparse:
    diagonal, width, jumps = np.ravel(shift + generator.outflow), max(generator.diagonals), generator.jumps
    if jumps is None and (width <= WIDEST_BAND or not generator.grid.axes):
        return _Banded(generator, diagonal)
    if jumps is not None and width <= FEW_TARGETS:
        reached = np.bincount(jumps.indices, minlength=len(diagonal)).reshape(generator.batch, -1) > 0
        if reached.sum(-1).max() <= FEW_TARGETS:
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
    """Has the factors of each aggregate state apart."""

    def __init__(self, generator: Generator, diagonal: np.ndarray) -> None:
        size = generator.grid.size
        system = (sparse.diags_array(diagonal - generator.outflow.ravel()) - generator.matrix()).T.tocsc()
        self.blocks = [
            _factorised(system if generator.batch == 1 else system[k : k + size, k : k + size])
            for k in range(0, diagonal.size, size)
        ]

    def solve(self, right: np.ndarray, forward: bool, blocks: slice) -> np.ndarray:
        parts = zip(self.blocks[blocks], np.split(right, blocks.stop - blocks.start))
        return np.concatenate(
            [each.solve(part, "N" if forward else "T") if each else part * np.nan for each, part in parts]
        )


def _factorised(system: sparse.csc_array) -> SuperLU | None:
    """Return the factors of a matrix, or None if it is singular or not finite."""
    try:
        return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
