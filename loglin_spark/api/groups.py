"""The models of several groups."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from loglin_spark.api.model import Model, Text
from loglin_spark.compare.comparison import Comparison
from loglin_spark.errors import suggestion
from loglin_spark.output import places

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Groups(Mapping[str, Model]):
    """Made by `fit(..., by=...)` and `load`. Maps each group's name to its model.

    >>> countries = ll.fit("pisa.csv", by="country")
    >>> countries["Mexico"].summary(), countries.distances()
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    def __getitem__(self, group: str) -> Model:
        if group not in self._comparison.models:
            reason = self.failures.get(group) or suggestion(str(group), self)
            raise KeyError(f"There is no model for {group!r}. {reason}")
        return Model(self._comparison.models[group])

    def __iter__(self) -> Iterator[str]:
        return iter(self._comparison.models)

    def __len__(self) -> int:
        return len(self._comparison.models)

    def __repr__(self) -> str:
        return (
            f"<Groups by {', '.join(self._comparison.by)}: {len(self)} fitted, {len(self.failures)} failed>"
        )

    def _repr_html_(self) -> str:
        from loglin_spark.report.notebook import comparison_html

        return comparison_html(self._comparison)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each group that has no model."""
        return dict(self._comparison.failures)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._comparison.warnings

    def summary(self) -> str:
        lines = [f"Warning: {warning}" for warning in self.warnings] + [str(self._comparison.rows)]
        lines += [
            f"{group}: {self[group].info['cases']:,} cases, {repr(self[group])[8:-1]}" for group in self
        ]
        nearest = self.distances().sort_values("distance").iloc[:20, [0, 1, 2, 3, 6]]
        lines += ["", nearest.to_string(index=False, float_format="{:.3f}".format)] * bool(len(nearest))
        return Text("\n".join(lines + [f"Note: {note}" for note in self._comparison.notes]))

    def distances(self) -> pd.DataFrame:
        """The Jeffreys divergence between each two groups, with its error and the part due to the margins."""
        return self._comparison.distances.copy()

    def differences(self) -> pd.DataFrame:
        """For each term, a test of whether it differs between the groups."""
        return self._comparison.differences.copy()

    def edges(self) -> pd.DataFrame:
        """Every group's edges, marked as common to all or particular to one."""
        return self._comparison.edges.copy()

    def plot_networks(self) -> "Figure":
        """Each group's network, on one layout."""
        from loglin_spark.report import plots

        return plots.networks(self._comparison)

    def plot_distances(self) -> "Figure":
        """A map of the groups, and their dendrogram."""
        from loglin_spark.report import plots

        return plots.distances(self._comparison)

    def save(self, folder: places.Location) -> None:
        places.save(self._comparison, folder)
