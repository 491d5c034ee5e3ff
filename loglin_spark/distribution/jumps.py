"""Metropolis moves of many variables at once, proposed from a Chow–Liu tree.

Answers that come in blocks, such as a battery left blank, make modes that single-variable sweeps never leave.
Without these moves, nothing would tell a fit how likely one mode is against another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import xlogy

from loglin_spark.table import lookup
from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design
from loglin_spark.table.keys import draw
from loglin_spark.table.terms import Edge, Term
from loglin_spark.table.zeros import Zeros

_BLOCK_SIZES = (8, 20, 100)


@dataclass(frozen=True)
class Proposal:
    """A forest. Variable v has P(v | `parents[v]`) in the flat tables from `starts[v]`, and a root is its own
    parent. Each of the `blocks` is a subtree, listed parents first.
    """

    parents: np.ndarray
    starts: np.ndarray
    cumulative: np.ndarray
    logs: np.ndarray
    blocks: tuple[Term, ...]

    @classmethod
    def of(cls, sizes: Sequence[int], counts: Mapping[Edge, np.ndarray]) -> "Proposal":
        """The spanning forest with the most mutual information, given each edge's two-way counts."""
        strongest = sorted(counts, key=lambda edge: (-round(_information(counts[edge]), 6), edge))
        cluster = {variable: frozenset([variable]) for variable in range(len(sizes))}
        around: dict[int, list[int]] = {variable: [] for variable in cluster}
        blocks: set[frozenset[int]] = set()
        for a, b in strongest:
            if cluster[a] is not cluster[b]:
                joined = cluster[a] | cluster[b]
                # A cluster is a block if it is the largest within one of the sizes.
                blocks |= {
                    c
                    for c in (cluster[a], cluster[b])
                    if any(len(c) <= n < len(joined) for n in _BLOCK_SIZES)
                }
                cluster |= dict.fromkeys(joined, joined)
                around[a].append(b)
                around[b].append(a)
        blocks |= {whole for whole in cluster.values() if len(whole) <= _BLOCK_SIZES[-1]}
        parents, order = np.arange(len(sizes)), []
        for root in sorted({min(whole) for whole in cluster.values()}):
            walk = [root]
            for variable in walk:
                children = [child for child in around[variable] if child != parents[variable]]
                parents[children] = variable
                walk += children
            order += walk
        tables = [_conditional(v, parents[v], around[v], counts, sizes[v]) for v in range(len(sizes))]
        return cls(
            parents,
            np.cumsum([0, *(table.size for table in tables)]),
            np.concatenate([table.cumsum(axis=1).ravel() for table in tables]),
            np.concatenate([np.log(table).ravel() for table in tables]),
            tuple(sorted(tuple(v for v in order if v in block) for block in blocks if len(block) > 1)),
        )


def _information(counts: np.ndarray) -> float:
    shares = counts / counts.sum()
    return float(
        sum(sign * xlogy(p, p).sum() for sign, p in ((1, shares), (-1, shares.sum(0)), (-1, shares.sum(1))))
    )


def _conditional(
    variable: int, parent: int, around: list[int], counts: Mapping[Edge, np.ndarray], size: int
) -> np.ndarray:
    if not around:
        return np.full((size, size), 1 / size)
    other = around[0] if parent == variable else parent
    table = counts[other, variable] if other < variable else counts[variable, other].T
    margin = table.sum(axis=0) + 0.5
    table = np.tile(margin, (size, 1)) if parent == variable else table + 2 * margin / margin.sum()
    # Rounding keeps the order of a sum from flipping a draw.
    table = np.exp(np.round(np.log(table / table.sum(axis=1, keepdims=True)), 2))
    return table / table.sum(axis=1, keepdims=True)


@lru_cache(maxsize=4)
def _touching(design: Design, blocks: tuple[Term, ...]) -> list[tuple[Design, np.ndarray]]:
    """For each block, the terms that a move can change, and their positions in λ."""
    parts = []
    for block in map(set, blocks):
        terms = tuple(term for term in design.terms if not block.isdisjoint(term))
        parts.append(
            (Design(design.sizes, terms), np.concatenate([design.positions(term) for term in terms]))
        )
    return parts


class Jumps:
    """One reversible move for each block. Like `Gibbs.sweep`, in place, and with a backward adjoint."""

    def __init__(self, design: Design, theta: np.ndarray, zeros: Zeros, proposal: Proposal) -> None:
        self.zeros, self.proposal, self._sizes = zeros, proposal, np.array(design.sizes)
        parts = _touching(design, proposal.blocks)
        self._moves = [
            (np.array(block), part.fold.tables, part.fold.values(theta[positions]))
            for block, (part, positions) in zip(proposal.blocks, parts, strict=True)
        ]

    def sweep(self, columns: np.ndarray, states: np.ndarray, backward: bool = False) -> None:
        tree = self.proposal
        for block, tables, values in reversed(self._moves) if backward else self._moves:
            before, log_ratio = columns[block], -lookup.gather(tables, values, columns)
            _propose(
                block,
                self._sizes,
                tree.parents,
                tree.starts,
                tree.cumulative,
                tree.logs,
                columns,
                states,
                log_ratio,
            )
            log_ratio += lookup.gather(tables, values, columns)
            if self.zeros:
                log_ratio[self.zeros.impossible(columns.T)] = -np.inf
            _settle(block, before, log_ratio, columns, states)


@kernel
def _propose(
    block: np.ndarray,
    sizes: np.ndarray,
    parents: np.ndarray,
    starts: np.ndarray,
    cumulative: np.ndarray,
    logs: np.ndarray,
    columns: np.ndarray,
    states: np.ndarray,
    log_ratio: np.ndarray,
) -> None:
    """Draw the block anew, and add log q(old) − log q(new) to the ratio."""
    for variable in block:
        own, above, own_logs = columns[variable], columns[parents[variable]], logs[starts[variable] :]
        levels = np.uint32(sizes[variable])
        for chain in range(len(states)):
            log_ratio[chain] += own_logs[np.uint32(above[chain] * levels + own[chain])]
    uniforms = np.empty(len(states))
    for variable in block:
        own, above, own_logs = columns[variable], columns[parents[variable]], logs[starts[variable] :]
        levels, below = np.uint32(sizes[variable]), cumulative[starts[variable] :]
        for chain in range(len(states)):
            states[chain], uniforms[chain] = draw(states[chain])
        for chain in range(len(states)):
            row, level = np.uint32(above[chain] * levels), np.uint32(0)
            for step in range(levels - np.uint32(1)):
                level += np.uint32(below[np.uint32(row + step)] <= uniforms[chain])
            own[chain] = level
            log_ratio[chain] -= own_logs[np.uint32(row + level)]


@kernel
def _settle(
    block: np.ndarray, before: np.ndarray, log_ratio: np.ndarray, columns: np.ndarray, states: np.ndarray
) -> None:
    """Undo the rejected moves."""
    accepted = np.empty(len(states), columns.dtype)
    for chain in range(len(states)):
        states[chain], uniform = draw(states[chain])
        accepted[chain] = uniform < np.exp(log_ratio[chain])
    for place, variable in enumerate(block):
        own, old = columns[variable], before[place]
        for chain in range(len(states)):
            own[chain] = old[chain] + accepted[chain] * (
                own[chain] - old[chain]
            )  # A branch would be a toss-up.
