"""The models of several groups, and how they differ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from loglin_spark.compare import differences, distances
from loglin_spark.errors import InputError
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.storage import FORMAT
from loglin_spark.survey.survey import RowCounts


@dataclass(frozen=True, eq=False)
class Comparison:
    """`failures` gives the reason for each group that has no model.

    Pooled groups have `common` and `sizes`.
    """

    by: tuple[str, ...]
    models: dict[str, Fitted]
    failures: dict[str, str]
    distances: pd.DataFrame
    differences: pd.DataFrame
    rows: RowCounts
    graphs: str = "own"
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    common: Fitted | None = None
    sizes: pd.DataFrame | None = None

    @cached_property
    def edges(self) -> pd.DataFrame:
        edges = differences.shared_edges(self.models)
        return edges if self.sizes is None else differences.with_common_sizes(edges, self.sizes)

    @property
    def compared(self) -> list[str]:
        """The groups that have distances."""
        return list(dict.fromkeys([*self.distances["group_a"], *self.distances["group_b"]]))

    def matrix(self) -> np.ndarray:
        """The distances between the `compared` groups, as a square."""
        place = {group: number for number, group in enumerate(self.compared)}
        square = np.zeros((len(place),) * 2)
        for a, b, distance in self.distances[["group_a", "group_b", "distance"]].itertuples(index=False):
            square[place[a], place[b]] = square[place[b], place[a]] = distance
        return square

    def coordinates(self) -> np.ndarray:
        """Two coordinates for each compared group, by classical scaling. A divergence is a squared length."""
        square = self.matrix()
        centred = square - square.mean(axis=0) - square.mean(axis=1)[:, None] + square.mean()
        values, vectors = np.linalg.eigh(-centred / 2)
        axes = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
        return axes * np.where(axes[0] > 0, -1, 1)

    def linkage(self) -> np.ndarray:
        """The average-linkage tree of the compared groups, in SciPy's form."""
        from scipy.cluster.hierarchy import linkage

        return linkage(self.matrix()[np.triu_indices(len(self.compared), 1)], "average")

    def as_json(self, folders: dict[str, str]) -> dict[str, Any]:
        """groups.json. Each model is saved apart, in its folder under groups/."""
        return {
            "format": FORMAT,
            "by": self.by,
            "folders": folders,
            "failures": self.failures,
            "rows": vars(self.rows),
            "graphs": self.graphs,
            "warnings": self.warnings,
            "notes": self.notes,
            "distances": self.distances.to_dict("records"),
            "differences": self.differences.to_dict("records"),
        } | ({} if self.sizes is None else {"sizes": self.sizes.to_dict("list")})

    @classmethod
    def from_json(
        cls, saved: dict[str, Any], models: dict[str, Fitted], common: Fitted | None, source: str
    ) -> "Comparison":
        try:
            return cls(
                tuple(saved["by"]),
                models,
                dict(saved["failures"]),
                pd.DataFrame(saved["distances"], columns=distances.COLUMNS),
                pd.DataFrame(saved["differences"], columns=differences.COLUMNS),
                RowCounts(**saved["rows"]),
                saved["graphs"],
                tuple(saved["warnings"]),
                tuple(saved["notes"]),
                common,
                pd.DataFrame(saved["sizes"], columns=differences.SIZE_COLUMNS) if common else None,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{source} is damaged ({error!r}). Restore the file, or run the job again."
            ) from None
