"""The distribution that a model defines: exact through a junction tree, or else by annealing."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from loglin_spark.distribution import gaps, junction_tree
from loglin_spark.distribution.annealing import Annealer, Counts, Particles
from loglin_spark.distribution.gibbs import Gibbs
from loglin_spark.distribution.jumps import Jumps
from loglin_spark.distribution.junction_tree import Calibrated, JunctionTree
from loglin_spark.engine.local import LocalEngine
from loglin_spark.progress import log
from loglin_spark.table import keys, lookup
from loglin_spark.table.design import Design
from loglin_spark.table.domain import code_dtype
from loglin_spark.table.terms import Term, table_size
from loglin_spark.table.zeros import Zeros

_SWEEPS = 21
"""Gibbs sweeps that part samples which start from the same particle."""


class Precision(NamedTuple):
    """Annealing takes its longer `steps` only if the shorter leave log Z an error above `good_error`."""

    chains: int = 1024
    steps: tuple[int, int] = (400, 2000)
    good_error: float = 0.012


FINE, ROUGH = Precision(), Precision(384, (150, 600), 0.2)


class Distribution:
    """Cells are rows of codes. A gap, the largest code of the type, is an answer to be summed out."""

    def __init__(
        self,
        design: Design,
        theta: np.ndarray,
        zeros: Zeros,
        observed: Counts | None = None,
        budget: int = junction_tree.BUDGET,
        precision: Precision = FINE,
    ) -> None:
        self.design, self.theta, self.zeros, self.observed, self.budget = (
            design,
            theta,
            zeros,
            observed,
            budget,
        )
        self.precision = precision
        self.dtype = code_dtype(design.sizes)

    def at(self, precision: Precision) -> "Distribution":
        return Distribution(self.design, self.theta, self.zeros, self.observed, self.budget, precision)

    def __getstate__(self) -> dict[str, Any]:
        # A tree is cheaper to rebuild in a task than to send.
        return {name: value for name, value in vars(self).items() if name not in ("tree", "_calibrated")}

    @cached_property
    def tree(self) -> JunctionTree | None:
        return JunctionTree.of(self.design, self.zeros, self.budget)

    @cached_property
    def _calibrated(self) -> Calibrated:
        assert self.tree is not None
        return self.tree.calibrate(self.theta)

    @cached_property
    def _annealer(self) -> Annealer:
        return Annealer.of(self.design, self.theta, self.zeros, self.observed)

    def _annealed(self, evidence: np.ndarray | None) -> Particles:
        annealer = self._annealer
        for steps in self.precision.steps:
            log.info("The graph is too dense for exact sums: annealing in %d steps", steps)
            halves = LocalEngine().tasks(
                lambda half, steps=steps: annealer.run(
                    evidence, self.precision.chains // 2, steps, keys.stream("half", half)
                ),  # type: ignore[misc]
                range(2),
            )
            particles = Particles(
                np.vstack([h.cells for h in halves]), np.hstack([h.log_weights for h in halves])
            )
            if particles.log_sums()[1][0] <= self.precision.good_error:
                break
        return particles

    @cached_property
    def _particles(self) -> Particles:
        return self._annealed(None)

    @cached_property
    def log_z(self) -> tuple[float, float]:
        """log Z and its Monte Carlo error."""
        if self.tree is not None:
            return self._calibrated.log_z, 0.0
        value, error = self._particles.log_sums()
        return float(value[0]), float(error[0])

    def prepared(self) -> "Distribution":
        """With any annealing done, so that tasks do not each repeat it."""
        _ = self.log_z
        return self

    def log_sums(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, log Σ e^η over its gaps, and the Monte Carlo error of that."""
        return gaps.log_sums(self.design, self.theta, self.zeros, cells, self._wide_sums)

    def _wide_sums(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, which = np.unique(cells, axis=0, return_inverse=True)
        if self.tree is not None:
            sums = np.array([self._given(row).log_z for row in rows])
            return sums[which.ravel()], np.zeros(len(cells))
        parts = [
            self._annealer.run(rows[start : start + 256], 32, 150, keys.stream("gaps")).log_sums()
            for start in range(0, len(rows), 256)
        ]
        sums, errors = (np.concatenate(columns)[which.ravel()] for columns in zip(*parts, strict=True))
        return sums, errors

    def _given(self, row: np.ndarray, tree: JunctionTree | None = None) -> Calibrated:
        tree = tree or self.tree
        assert tree is not None
        known = [(v, code) for v, code in enumerate(row) if code < self.design.sizes[v]]
        evidence = [
            ((v,), np.where(np.arange(self.design.sizes[v]) == code, 0, -np.inf)) for v, code in known
        ]
        return tree.calibrate(self.theta, evidence)

    def margin(self, variables: Term, given: Mapping[int, int]) -> tuple[np.ndarray, np.ndarray] | None:
        """P(variables | given) and its Monte Carlo errors, or None if what is given is impossible."""
        sizes = self.design.sizes
        shape = [sizes[variable] for variable in variables]
        row = self.row(given)
        if tree := JunctionTree.of(self.design, self.zeros, self.budget, also=[variables]):
            model = self._given(row, tree)
            return (
                (model.margin(variables).reshape(shape), np.zeros(shape)) if model.log_z > -np.inf else None
            )
        particles = self._annealed(row[None]) if given else self._particles
        if particles.log_weights.max() == -np.inf:
            return None
        # Each chain goes on for a while, and gives an independent weighted average.
        columns = lookup.by_column(particles.cells).copy()
        free, states = (
            np.repeat(row[:, None] >= np.array(sizes)[:, None], self.precision.chains, axis=1),
            self._states(0, self.precision.chains, 0),
        )
        gibbs, weights = Gibbs(self.design, self.theta, self.zeros), softmax(particles.log_weights[0])
        visits = np.empty((self.precision.chains, 200), np.int64)
        for sweep in range(visits.shape[1]):
            gibbs.sweep(columns, states, free=free)
            visits[:, sweep] = np.ravel_multi_index(tuple(columns[list(variables)]), shape)
        size = table_size(variables, sizes)
        pairs, times = np.unique(
            np.arange(self.precision.chains)[:, None] * size + visits, return_counts=True
        )
        weight, cell, share = weights[pairs // size], pairs % size, times / visits.shape[1]
        mean, cross, square = (
            np.bincount(cell, x, size) for x in (weight * share, weight**2 * share, (weight * share) ** 2)
        )
        variance = square - 2 * mean * cross + mean**2 * (weights @ weights)
        return mean.reshape(shape), np.sqrt(variance.clip(0)).reshape(shape)

    def log_sum(self, answers: Mapping[int, int]) -> tuple[float, float]:
        """log Σ e^η over the cells with these answers, and its Monte Carlo error."""
        if not answers:
            return self.log_z
        row = self.row(answers)
        if self.tree is not None:
            return self._given(row).log_z, 0.0
        value, error = gaps.log_sums(
            self.design, self.theta, self.zeros, row[None], lambda r: self._annealed(r).log_sums()
        )
        return float(value[0]), float(error[0])

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Every possible cell and its probability. For small tables only."""
        numbers = np.arange(math.prod(self.design.sizes))
        columns = np.empty((len(self.design.sizes), len(numbers)), self.dtype)
        for variable in reversed(range(len(columns))):
            numbers, columns[variable] = np.divmod(numbers, self.design.sizes[variable])
        cells = columns.T[~self.zeros.impossible(columns.T)]
        return cells, softmax(self.design.log_rates(self.theta, cells))

    def row(self, answers: Mapping[int, int]) -> np.ndarray:
        row = np.full(len(self.design.sizes), np.iinfo(self.dtype).max, self.dtype)
        row[list(answers)] = list(answers.values())
        return row

    def sample(self, start: int, stop: int, seed: int) -> np.ndarray:
        """Rows `start` to `stop` of the endless sample that a seed defines."""
        states = self._states(start, stop, seed)
        if self.tree is not None:
            return self._calibrated.sample(states)
        cumulative = np.cumsum(softmax(self._particles.log_weights[0]))
        columns = lookup.by_column(
            self._particles.cells[np.searchsorted(cumulative[:-1], keys.uniforms(states, np.uint64(0)))]
        )
        gibbs = Gibbs(self.design, self.theta, self.zeros)
        assert self._annealer.proposal is not None
        jumps = Jumps(self.design, self.theta, self.zeros, self._annealer.proposal)
        for sweep in range(_SWEEPS):
            (gibbs if sweep % 3 else jumps).sweep(columns, states)
        return columns.T

    @staticmethod
    def _states(start: int, stop: int, seed: int) -> np.ndarray:
        return keys.combine(np.arange(start, stop, dtype=np.uint64), keys.stream(seed, "sample"))
