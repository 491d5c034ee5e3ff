"""Gibbs sweeps over many chains at once."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from loglin_spark.table import keys, lookup
from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design
from loglin_spark.table.keys import draw
from loglin_spark.table.lookup import Fold, Tables
from loglin_spark.table.terms import Term, generators
from loglin_spark.table.zeros import Linked, Zeros

_NEIGHBOUR_PATTERNS = 128
_CHAINS = 256


class ConditionalTables(NamedTuple):
    """Variable v's conditional multiplies the tables `first[v]` to `first[v + 1]`, whose last axis is v."""

    fold: Fold
    first: np.ndarray


@lru_cache(maxsize=4)
def conditional_tables(design: Design) -> ConditionalTables:
    holding: list[list[Term]] = [[] for _ in design.sizes]
    for term in design.terms:
        for variable in term:
            holding[variable].append(term)
    scopes: list[list[int]] = []
    first, terms, homes = [0], [], []
    for variable, own in enumerate(holding):
        others = [tuple(other for other in term if other != variable) for term in own]
        packed = lookup.pack(generators(others), design.sizes, _NEIGHBOUR_PATTERNS)
        homes += [len(scopes) + home for home in lookup.homes_of(others, packed)]
        scopes += [[*sorted(scope), variable] for scope in packed]
        terms += own
        first.append(len(scopes))
    offsets = [design.offsets[term] for term in terms]
    return ConditionalTables(Fold(scopes, design.sizes, terms, homes, offsets), np.array(first))


class Gibbs:
    """The sweep of a model. Each step is reversible, so the backward sweep is the forward one's adjoint.

    One variable at a time cannot cross a skip pattern, so variables tied by structural zeros also move
    together, by a Metropolis step.
    """

    def __init__(self, design: Design, theta: np.ndarray, zeros: Zeros) -> None:
        self.design, self.theta, self.zeros = design, theta, zeros
        fold, self._first = conditional_tables(design)
        self._tables = fold.tables
        self._sizes = np.array(design.sizes)
        self._odds = np.exp(centred(self._tables, self._sizes, fold.values(theta)))
        self._proposals = [self._proposal(linked) for linked in zeros.linked]

    def _proposal(self, linked: Linked) -> np.ndarray:
        cells = np.zeros((len(linked.patterns), len(self._sizes)), linked.patterns.dtype)
        cells[:, linked.variables] = linked.patterns
        eta = self.design.log_rates(self.theta, cells)
        odds = np.exp(eta - eta.max())
        return 0.8 * odds / odds.sum() + 0.2 / len(odds)

    def sweep(
        self, columns: np.ndarray, states: np.ndarray, backward: bool = False, free: np.ndarray | None = None
    ) -> None:
        """Move the chains and their random states, in place. `columns` has a row for each variable.

        Where `free` is given, in the same shape, only its True entries move.
        """
        free = np.ones((0, 0), bool) if free is None else free
        tied = {variable for linked in self.zeros.linked for variable in linked.variables}
        steps: list[np.ndarray | int] = [
            np.array([v for v in range(len(columns)) if v not in tied], np.int64)
        ]
        steps += [np.array([variable]) for variable in sorted(tied)]
        steps += range(len(self._proposals))
        for step in reversed(steps) if backward else steps:
            if isinstance(step, int):
                self._move_together(step, columns, states, free)
                continue
            before = columns[step[0]].copy() if len(step) and step[0] in tied else None
            order = step[::-1].copy() if backward else step
            _update(
                self._tables,
                self._first,
                self._sizes,
                self._odds,
                order,
                columns,
                states,
                free,
                self._sizes.max(),
            )
            if before is not None:
                np.copyto(columns[step[0]], before, where=self.zeros.impossible(columns.T))

    def _move_together(self, number: int, columns: np.ndarray, states: np.ndarray, free: np.ndarray) -> None:
        (variables, patterns), chances = self.zeros.linked[number], self._proposals[number]
        rows = list(variables)
        states[:] = keys.combine(states, number)
        proposed = np.searchsorted(np.cumsum(chances)[:-1], keys.uniforms(states, np.uint64(0)))
        current = np.searchsorted(keys.cell_keys(patterns), keys.cell_keys(columns[rows].T))
        moved = columns.copy()
        moved[rows] = patterns[proposed].T
        gain = self.design.log_rates(self.theta, moved.T) - self.design.log_rates(self.theta, columns.T)
        ratio = np.exp(np.minimum(gain, 300)) * chances[current] / chances[proposed]
        accepted = keys.uniforms(states, np.uint64(1)) < ratio
        if free.size:
            accepted &= (free[rows] | (moved[rows] == columns[rows])).all(axis=0)
        states[:] = keys.combine(states, number)
        columns[rows] = np.where(accepted, moved[rows], columns[rows])


@kernel
def centred(tables: Tables, sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each conditional's largest log odds moved to zero, so that products do not overflow."""
    for table in range(len(tables.starts) - 1):
        levels = sizes[tables.variables[tables.axes[table + 1] - 1]]
        for start in range(tables.starts[table], tables.starts[table + 1], levels):
            top = values[start]
            for level in range(levels):
                top = max(top, values[start + level])
            for level in range(levels):
                values[start + level] -= top
    return values


@kernel
def _update(
    tables: Tables,
    first: np.ndarray,
    sizes: np.ndarray,
    odds: np.ndarray,
    order: np.ndarray,
    columns: np.ndarray,
    states: np.ndarray,
    free: np.ndarray,
    most_levels: int,
) -> None:
    slots = np.empty(_CHAINS, np.uint32)
    chances = np.empty((most_levels, _CHAINS))
    thresholds, chosen = np.empty(_CHAINS), np.empty(_CHAINS, np.int64)
    for start in range(0, len(states), _CHAINS):
        own_states = states[start : start + _CHAINS]
        chains = len(own_states)
        for variable in order:
            levels = sizes[variable]
            chances[:levels] = 1.0
            for table in range(first[variable], first[variable + 1]):
                slots[:] = 0
                for axis in range(tables.axes[table], tables.axes[table + 1] - 1):
                    column = columns[tables.variables[axis], start : start + chains]
                    stride = np.uint32(tables.strides[axis])
                    for chain in range(chains):
                        slots[chain] += np.uint32(column[chain]) * stride
                for level in range(levels):
                    entries, product = odds[tables.starts[table] + level :], chances[level]
                    for chain in range(chains):
                        product[chain] *= entries[slots[chain]]
            for level in range(1, levels):
                below, above = chances[level - 1], chances[level]
                for chain in range(chains):
                    above[chain] += below[chain]
            totals = chances[levels - 1]
            for chain in range(chains):
                own_states[chain], uniform = draw(own_states[chain])
                thresholds[chain] = uniform * totals[chain]
            chosen[:] = 0
            for level in range(levels - 1):
                below = chances[level]
                for chain in range(chains):
                    chosen[chain] += below[chain] <= thresholds[chain]
            answers = columns[variable, start : start + chains]
            for chain in range(chains):
                # If every level's odds underflow, staying put is still reversible.
                if totals[chain] > 0 and (free.size == 0 or free[variable, start + chain]):
                    answers[chain] = chosen[chain]
