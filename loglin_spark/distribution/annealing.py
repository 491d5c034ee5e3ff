"""Annealed importance sampling, for log Z and for samples past the junction tree's budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from loglin_spark.distribution.gibbs import Gibbs
from loglin_spark.distribution.jumps import Jumps, Proposal
from loglin_spark.table import keys, lookup
from loglin_spark.table.design import Design, main_effects
from loglin_spark.table.domain import code_dtype
from loglin_spark.table.terms import Term, edges
from loglin_spark.table.zeros import Zeros

Counts = Mapping[Term, np.ndarray]
"""The margin of each variable and of each edge."""


class Particles(NamedTuple):
    """Weighted cells, by row of evidence and then by chain. The mean weight estimates the row's Σ e^η."""

    cells: np.ndarray
    log_weights: np.ndarray

    def log_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row of evidence, log Σ e^η and its standard error."""
        chains = self.log_weights.shape[1]
        log_means = logsumexp(self.log_weights, axis=1) - np.log(chains)
        with np.errstate(invalid="ignore"):
            relative = np.nan_to_num(np.exp(self.log_weights - log_means[:, None]))
        return log_means, relative.std(axis=1, ddof=1) / chains**0.5


@dataclass(frozen=True)
class Annealer:
    """Moves chains from an independence model, `base`, to the model, along (1 − β) base + β λ."""

    design: Design
    theta: np.ndarray
    zeros: Zeros
    base: np.ndarray
    proposal: Proposal | None = None

    @classmethod
    def of(
        cls, design: Design, theta: np.ndarray, zeros: Zeros, observed: Counts | None = None
    ) -> "Annealer":
        """The base and the jumps follow the `observed` counts, or else those of a short first run."""
        mains, pairs = main_effects(design.sizes), edges(design.terms)
        if observed is None:
            cells = (
                cls(design, theta, zeros, np.zeros(mains.size)).run(None, 1024, 60, keys.stream("base")).cells
            )
            scopes = [*mains.terms, *pairs]
            counts = lookup.tabulate(lookup.Tables.over(scopes, design.sizes), cells, np.ones(len(cells)))
            observed = dict(zip(scopes, lookup.shaped(counts, scopes, design.sizes), strict=True))
        smoothed = [observed[term] / observed[term].sum() + 0.01 for term in mains.terms]
        base = np.concatenate([np.log(shares[1:] / shares[0]) for shares in smoothed])
        return cls(
            design, theta, zeros, base, Proposal.of(design.sizes, {pair: observed[pair] for pair in pairs})
        )

    def run(self, evidence: np.ndarray | None, chains: int, steps: int, salt: np.uint64) -> Particles:
        """`evidence` has cells with gaps, which are summed out. None stands for one cell that is all gaps."""
        dtype = code_dtype(self.design.sizes)
        gap = np.iinfo(dtype).max
        rows = np.full((1, len(self.design.sizes)), gap, dtype) if evidence is None else evidence
        states = keys.combine(np.repeat(keys.cell_keys(rows), chains), np.tile(np.arange(chains), len(rows)))
        states = keys.combine(states, salt)
        columns = lookup.by_column(np.repeat(rows, chains, axis=0)).copy()
        free = columns == gap
        log_weights = self._start(columns, free, states)
        start = self.design.adopt(self.base, main_effects(self.design.sizes))
        change = self.design.fold.values(self.theta - start)
        for step in range(1, steps + 1):
            log_weights += lookup.gather(self.design.fold.tables, change, columns) / steps
            theta = start + step / steps * (self.theta - start)
            if self.proposal and evidence is None and step % 2 == 0 and 2 * step > steps:
                Jumps(self.design, theta, self.zeros, self.proposal).sweep(columns, states)
            Gibbs(self.design, theta, self.zeros).sweep(
                columns, states, free=None if evidence is None else free
            )
        return Particles(columns.T, log_weights.reshape(len(rows), chains))

    def _start(self, columns: np.ndarray, free: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Fill the free entries by exact draws from the base, and return each chain's log Σ e^base."""
        mains = main_effects(self.design.sizes)
        effects = [mains.table(self.base, term) for term in mains.terms]
        tied = {variable for linked in self.zeros.linked for variable in linked.variables}
        alone = [((v,), np.arange(size)[:, None]) for v, size in enumerate(mains.sizes) if v not in tied]
        log_sums = np.zeros(len(states))
        for variables, patterns in [*self.zeros.linked, *alone]:
            rows = np.array(variables)
            rates = np.sum([effects[v][patterns[:, axis]] for axis, v in enumerate(variables)], axis=0)
            uniforms = keys.uniforms(states, np.uint64(variables[0]))
            known = keys.cell_keys(columns[rows].T)
            for key, first in zip(*np.unique(known, return_index=True), strict=True):
                chains = np.flatnonzero(known == key)
                fits = np.flatnonzero((free[rows, first] | (patterns == columns[rows, first])).all(axis=1))
                log_sums[chains] += logsumexp(rates[fits]) if len(fits) else -np.inf
                drawn = (
                    fits[np.searchsorted(np.cumsum(softmax(rates[fits]))[:-1], uniforms[chains])]
                    if len(fits)
                    else [0]
                )
                columns[np.ix_(rows, chains)] = patterns[drawn].T
        return log_sums
