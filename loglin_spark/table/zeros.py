"""Structural zeros: combinations of levels that cannot occur."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from loglin_spark import limits
from loglin_spark.errors import InputError, listing
from loglin_spark.table.domain import Domain, code_dtype
from loglin_spark.table.keys import cell_keys
from loglin_spark.table.terms import Term, table_size

_MOST_PATTERNS = 2**20


class Linked(NamedTuple):
    """Variables that rules tie together, and their possible patterns in order of fingerprint."""

    variables: Term
    patterns: np.ndarray


@dataclass(frozen=True, eq=False)
class Zeros:
    """For each set of variables, a table that is True at the impossible combinations."""

    sizes: tuple[int, ...]
    rules: Mapping[Term, np.ndarray]

    @classmethod
    def none(cls, sizes: Sequence[int]) -> "Zeros":
        return cls(tuple(sizes), {})

    @classmethod
    def declared(cls, domain: Domain, declarations: Iterable[str | Mapping[str, Any]]) -> "Zeros":
        """From `{"a": "x", "b": ["y", "z"]}`, `"a=x & b=y|z"`, or `"a==b"` for an empty diagonal."""
        rules: dict[Term, np.ndarray] = {}
        for declaration in declarations:
            for rule in _parsed(declaration, domain) if isinstance(declaration, str) else [declaration]:
                codes = {}
                for name, levels in rule.items():
                    position = domain.position(name)
                    several = isinstance(levels, list | tuple | set)
                    codes[position] = [domain[position].code(x) for x in (levels if several else [levels])]
                term = tuple(sorted(codes))
                if not term or table_size(term, domain.sizes) > limits.TERM_CELLS:
                    raise InputError(f"The structural zero {rule} must name at least one variable, and few.")
                table = rules.setdefault(term, np.zeros([domain.sizes[v] for v in term], bool))
                table[np.ix_(*(codes[variable] for variable in term))] = True
        return cls(domain.sizes, rules)

    def __bool__(self) -> bool:
        return bool(self.rules)

    def declarations(self, domain: Domain) -> list[dict[str, str]]:
        """One combination each, as `declared` reads them."""
        return [
            {domain[v].name: domain[v].levels[code] for v, code in zip(term, codes, strict=True)}
            for term, table in self.rules.items()
            for codes in np.argwhere(table)
        ]

    def impossible(self, cells: np.ndarray) -> np.ndarray:
        found = np.zeros(len(cells), bool)
        for term, table in self.rules.items():
            found |= table[tuple(cells[:, term].T)]
        return found

    def log_tables(self) -> list[tuple[Term, np.ndarray]]:
        return [(term, np.where(table, -np.inf, 0.0)) for term, table in self.rules.items()]

    @cached_property
    def linked(self) -> list[Linked]:
        groups: list[set[int]] = []
        for term in self.rules:
            joined = set(term).union(*(group for group in groups if group.intersection(term)))
            groups = [group for group in groups if not group & joined] + [joined]
        return [self._enumerated(variables) for variables in sorted(tuple(sorted(g)) for g in groups)]

    def _enumerated(self, variables: Term) -> Linked:
        # Filter questions first, so that their rules prune the follow-ups as these are added.
        order = sorted(variables, key=lambda variable: -sum(variable in term for term in self.rules))
        patterns = np.zeros((1, 0), code_dtype(self.sizes))
        for known, variable in enumerate(order, start=1):
            if len(patterns) * self.sizes[variable] > 4 * _MOST_PATTERNS:
                raise InputError(
                    f"The structural zeros tie {len(variables)} variables into more than {_MOST_PATTERNS:,} "
                    "possible patterns. Declare fewer zeros, or leave out some of the follow-up questions."
                )
            levels = np.tile(np.arange(self.sizes[variable], dtype=patterns.dtype), len(patterns))
            patterns = np.column_stack([np.repeat(patterns, self.sizes[variable], axis=0), levels])
            for term, table in self.rules.items():
                if variable in term and set(term) <= set(order[:known]):
                    patterns = patterns[~table[tuple(patterns[:, order.index(v)] for v in term)]]
        if not len(patterns):
            raise InputError("The structural zeros leave no possible cell. Declare fewer.")
        patterns = patterns[:, np.argsort(order)]
        return Linked(variables, patterns[np.argsort(cell_keys(patterns))])

    @property
    def possible_cells(self) -> int:
        tied = {variable for group in self.linked for variable in group.variables}
        free = math.prod(size for variable, size in enumerate(self.sizes) if variable not in tied)
        return free * math.prod(len(group.patterns) for group in self.linked)

    def possible_margin(self, term: Term) -> np.ndarray:
        """Where a term's margin can be positive."""
        possible = np.ones([self.sizes[variable] for variable in term], bool)
        for variables, patterns in self.linked:
            if shared := [variable for variable in term if variable in variables]:
                seen = np.zeros([self.sizes[variable] for variable in shared], bool)
                seen[tuple(patterns[:, variables.index(variable)] for variable in shared)] = True
                possible &= seen.reshape([self.sizes[v] if v in shared else 1 for v in term])
        return possible


def _parsed(text: str, domain: Domain) -> list[dict[str, Any]]:
    if "==" in text:
        first, second = (domain[domain.position(name.strip())] for name in text.split("==", 1))
        shared = [level for level in first.levels if level in second.levels]
        if not shared or first is second:
            raise InputError(
                f"The structural zero {text!r} needs two variables that share levels: {first.name!r} has "
                f"{listing(first.levels)}, and {second.name!r} has {listing(second.levels)}."
            )
        return [{first.name: level, second.name: level} for level in shared]
    parts = [part.partition("=") for part in text.split("&")]
    if not all(sign for _, sign, _ in parts):
        raise InputError(f'Cannot read the structural zero {text!r}. Write it as "a=x & b=y|z" or "a==b".')
    return [{name.strip(): [level.strip() for level in levels.split("|")] for name, _, levels in parts}]
