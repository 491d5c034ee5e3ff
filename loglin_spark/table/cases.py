"""A block of respondents as level codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from loglin_spark.table import keys, lookup, packing


@dataclass(frozen=True)
class Cases:
    """Row i stands for `count[i]` respondents who share a cell, a weight, a cluster and a group.

    `cluster` is a 64-bit fingerprint of the cluster's name, and 0 where there are no clusters.
    `first_copy` numbers the respondents of a cell across its rows, so that each has a key of its own.
    `replicates` has each replicate weight over the weight, less 1. `cluster` is then a fingerprint of those.
    """

    cells: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray
    group: np.ndarray
    first_copy: np.ndarray
    replicates: np.ndarray

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        count: np.ndarray | None = None,
        weight: np.ndarray | None = None,
        cluster: np.ndarray | None = None,
        group: np.ndarray | None = None,
        replicates: np.ndarray | None = None,
    ) -> "Cases":
        def column(values: np.ndarray | None, default: int, dtype: type) -> np.ndarray:
            return np.full(len(cells), default, dtype) if values is None else np.array(values, dtype)

        return cls(
            np.ascontiguousarray(cells),
            column(count, 1, np.int64),
            column(weight, 1, np.float64),
            column(cluster, 0, np.uint64),
            column(group, 0, np.int32),
            column(None, 0, np.int64),
            np.zeros((len(cells), 0), np.float32) if replicates is None else replicates,
        )

    @classmethod
    def concatenate(cls, blocks: Sequence["Cases"]) -> "Cases":
        return cls(*(np.concatenate([getattr(b, field.name) for b in blocks]) for field in fields(cls)))

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return packing.reduced(self, lookup.by_column(self.cells), arrays, len(self))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> "Cases":
        arrays = (getattr(self, field.name) for field in fields(self))
        if isinstance(rows, slice):
            return Cases(*(array[rows] for array in arrays))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        # Codes that came by column are taken so, which is several times as fast.
        cells = next(arrays)
        cells = cells.take(rows, axis=0) if cells.flags.c_contiguous else cells.T.take(rows, axis=1).T
        return Cases(cells, *(array.take(rows, axis=0) for array in arrays))

    @property
    def mass(self) -> np.ndarray:
        return self.count * self.weight

    def with_variables(self, kept: Sequence[int], dtype: np.dtype) -> "Cases":
        """Narrowing the type turns a gap into the narrower type's gap."""
        return replace(self, cells=np.ascontiguousarray(self.cells[:, kept], dtype))

    def collapsed(self) -> "Cases":
        """Equal rows merged and copies numbered, in an order that depends on content alone."""
        real = (self.count > 0) & (self.weight > 0)
        cases = self if real.all() else self[real]
        if not len(cases):
            return cases
        cell = keys.cell_keys(cases.cells)
        ranks = [
            key for key in (cases.cluster, cases.weight, cell, cases.group) if key is cell or np.ptp(key)
        ]
        order = np.lexsort(ranks) if len(ranks) > 1 else np.argsort(cell)
        new_cell = changes(cell[order]) | changes(cases.group[order])
        starts = np.flatnonzero(new_cell | changes(cases.weight[order]) | changes(cases.cluster[order]))
        count = np.add.reduceat(cases.count[order], starts)
        before = np.cumsum(count) - count
        before_cell = np.maximum.accumulate(np.where(new_cell[starts], before, 0))
        return replace(cases[order[starts]], count=count, first_copy=before - before_cell)

    def copies(self, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `number[i]` copies of row i: the row that each copy comes from, and the copy's key."""
        rows = np.repeat(np.arange(len(self)), number)
        within = np.arange(len(rows)) - np.repeat(np.cumsum(number) - number, number)
        return rows, keys.combine(keys.cell_keys(self.cells)[rows], self.first_copy[rows] + within)

    def folds(self, shares: Sequence[float], salt: np.uint64, by_cluster: bool) -> list["Cases"]:
        """A random partition of the respondents, or of whole clusters. The shares add up to 1."""
        return list(self.each_fold(shares, salt, by_cluster))

    def each_fold(self, shares: Sequence[float], salt: np.uint64, by_cluster: bool) -> Iterator["Cases"]:
        own = self.cluster if by_cluster else keys.combine(keys.cell_keys(self.cells), self.first_copy)
        whole = np.ones(len(self), bool) if by_cluster else self.count == 1
        left = self.count.copy()
        for number, share in enumerate(shares):
            chance = min(1.0, share / sum(shares[number:]))
            uniform = keys.uniforms(keys.combine(own, number), salt)
            taken = np.where(uniform < chance, left, 0)
            if chance < 1 and not whole.all():
                from scipy.stats import binom

                taken[~whole] = binom.ppf(uniform[~whole], left[~whole], chance).clip(0)
            left -= taken
            yield replace(self, count=taken)[taken > 0]


def cut(labels: np.ndarray, size: int) -> list[slice]:
    """Ranges of about `size` rows, and of like length, that split no run of equal labels."""
    starts = np.append(np.flatnonzero(changes(labels)), len(labels))
    wanted = np.linspace(0, len(labels), -(-len(labels) // size) + 1)
    bounds = np.unique(starts[np.searchsorted(starts, wanted)]).tolist()
    return [slice(start, stop) for start, stop in zip(bounds, bounds[1:], strict=False)]


def changes(values: np.ndarray) -> np.ndarray:
    """True where a run of equal values starts."""
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] != values[:-1]
    return starts
