"""The models of several groups."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from loglin_spark.api import frames
from loglin_spark.api.checking import check_models
from loglin_spark.api.group_models import Models
from loglin_spark.api.group_scores import score_groups
from loglin_spark.api.model import Model, Text, scoring_engine
from loglin_spark.errors import FitWarning, InputError, suggestion
from loglin_spark.model.comparison import Comparison
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.queries import Score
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
        if self._comparison.sizes is not None:
            edges = self.edges()
            varying = edges[edges["p_adjusted"] < 0.05].sort_values("spread", ascending=False)
            lines += ["", f"Of {len(edges):,} edges, {len(varying):,} clearly vary between the groups."]
            shown = (
                varying[["variable_a", "variable_b", "common_size", "spread", "differs_in"]]
                .head(10)
                .fillna("")
            )
            lines += [shown.to_string(index=False, float_format="{:.3f}".format, max_colwidth=50)] * bool(
                len(shown)
            )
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

    @property
    def common(self) -> Model:
        """The model of the average group, which pooled groups depart from."""
        return Model(self._pooled()[0])

    def sizes(self) -> pd.DataFrame:
        """Each edge's size in each pooled group, with intervals, and whether the group stands apart."""
        return self._pooled()[1].copy()

    def _pooled(self) -> tuple[Fitted, pd.DataFrame]:
        if self._comparison.common is None or self._comparison.sizes is None:
            raise InputError('These groups were fitted one by one. Fit them with graphs="pooled".')
        return self._comparison.common, self._comparison.sizes

    def score(self, data: Any, **options: Any) -> Score:
        """As `Model.score`, with each row under its own group's model."""
        with scoring_engine(data, options) as engine:
            return score_groups(self._doubted(), data, engine, options)

    def check(self, data: Any, **options: Any) -> pd.DataFrame:
        """As `Model.check`, for each `group` under its own model."""
        with scoring_engine(data, options) as engine:
            return check_models(Models(self._comparison), data, engine, options)

    def impute(self, data: Any, imputations: int = 5, seed: int = 0, **options: Any) -> Any:
        """As `Model.impute`, with each row under its own group's model."""
        return frames.completed(Models(self._doubted()), data, (imputations, seed), options)

    def sample(
        self,
        rows: int,
        seed: int = 0,
        engine: Literal["local", "spark"] = "local",
        given: Mapping[str, Any] | None = None,
    ) -> Any:
        """As `Model.sample`. Each group gets its share of the rows, and `given` may name a group."""
        return frames.sample(Models(self._doubted()), rows, seed, given, engine)

    def _doubted(self) -> Comparison:
        from loglin_spark.report import comparison_view

        for fault in comparison_view.faults(self._comparison):
            warnings.warn(fault, FitWarning, stacklevel=3)
        return self._comparison

    def plot_networks(self) -> "Figure":
        """Each group's network, on one layout."""
        from loglin_spark.report import network_plots

        return network_plots.networks(self._comparison)

    def plot_distances(self) -> "Figure":
        """A map of the groups, and their dendrogram."""
        from loglin_spark.report import plots

        return plots.distances(self._comparison)

    def save(self, folder: places.Location) -> None:
        places.save(self._comparison, folder)
