"""Blocks of cases together with their controls."""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from loglin_spark.table import keys


@dataclass(frozen=True)
class Sample:
    """Units of `width` rows each. `cells` is in Fortran order, which is how the kernels read it.

    A unit stands for `frequency` respondents of one `weight`. `key` is its cluster, or else its own key.
    `replicates` are those of its cases, under a design that has any.
    """

    cells: np.ndarray
    frequency: np.ndarray
    weight: np.ndarray
    key: np.ndarray
    replicates: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        # Spark moves every block in every pass, so codes under 16 travel two to a byte.
        rest = self._by_unit()
        if self.cells.dtype != np.uint8 or self.cells.max(initial=0) > 15:
            return partial(type(self), **rest), (self.cells,)
        low, high = np.array_split(self.cells.T, 2)
        pairs = low.copy()
        pairs[: len(high)] |= high * np.uint8(16)
        return _unpacked, (type(self), pairs, self.cells.shape[1], rest)

    def _by_unit(self) -> dict[str, np.ndarray]:
        named = ((part.name, getattr(self, part.name)) for part in fields(self)[1:])
        return {name: values for name, values in named if values is not None}

    @property
    def width(self) -> int:
        return len(self.cells) // len(self)

    def lottery(self, salt: np.uint64) -> np.ndarray:
        """A number uniform on [0, 1) for each unit, whatever block it is in.

        It treats a stratum's rows alike, so the conditional likelihood of those drawn by it is still exact.
        """
        rows = keys.cell_keys(self.cells).reshape(len(self), -1)
        return keys.uniforms(rows.sum(axis=1, dtype=np.uint64), salt)

    def cells_of(self, units: np.ndarray) -> np.ndarray:
        rows = (units[:, None] * self.width + np.arange(self.width)).ravel()
        return np.take(self.cells.T, rows, axis=1).T

    def take(self, units: np.ndarray) -> Self:
        by_unit: dict[str, Any] = {name: values[units] for name, values in self._by_unit().items()}
        return replace(self, cells=self.cells_of(units), **by_unit)


def _unpacked(kind: type[Sample], pairs: np.ndarray, variables: int, rest: dict[str, np.ndarray]) -> Sample:
    columns = np.empty((variables, pairs.shape[1]), np.uint8)
    np.bitwise_and(pairs, 15, out=columns[: len(pairs)])
    np.right_shift(pairs[: variables - len(pairs)], 4, out=columns[len(pairs) :])
    return kind(columns.T, **rest)


@dataclass(frozen=True)
class Strata(Sample):
    """Each unit is a case followed by its controls.

    `offset` holds the pilot's log rates. Strata with the same `origin` are copies of one row of cases.
    """

    offset: np.ndarray
    origin: np.ndarray


@dataclass(frozen=True)
class SampledCells(Sample):
    """Each unit is an occupied or a sampled empty cell.

    Cases of several weights or clusters give a cell several rows, of which one is `first`.
    """

    first: np.ndarray
