"""Blocks of cases together with their controls."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from loglin_spark.table import keys, packing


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
        return packing.reduced(self, self.cells.T, self._by_unit(), len(self))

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
