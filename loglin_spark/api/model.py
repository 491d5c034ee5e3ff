"""A fitted loglinear model."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

import networkx
import pandas as pd

from loglin_spark import progress
from loglin_spark.api import frames
from loglin_spark.api.checking import check_models
from loglin_spark.api.group_models import Models
from loglin_spark.engine.base import Engine
from loglin_spark.errors import FitWarning, InputError
from loglin_spark.job.engines import engine_for
from loglin_spark.model import association, nodes, queries, residuals, summary, tables
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.nested import NestedTest, nested_test
from loglin_spark.model.saved_facts import fit_json, search_json
from loglin_spark.options.fit import EngineOptions
from loglin_spark.options.study import validate
from loglin_spark.output import places
from loglin_spark.survey.read import read_answers
from loglin_spark.table.cases import Cases

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Text(str):
    """Text that a prompt or notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


@contextmanager
def scoring_engine(data: Any, options: dict[str, Any]) -> Iterator[Engine]:
    """Takes the options that choose it out of `options`."""
    running = validate(EngineOptions, {k: options.pop(k) for k in EngineOptions.model_fields if k in options})
    with progress.shown(not running.quiet, silent_seconds=3), engine_for(data, running) as engine:
        yield engine


class Model:
    """Made by `fit` and `load`.

    >>> model = ll.fit("survey.csv")
    >>> model.probability({"cappun": "favor"}, given={"partyid": "republican"})
    """

    def __init__(self, fitted: Fitted, data: Any = None) -> None:
        self._fitted = fitted
        self._data = data

    def __getstate__(self) -> dict[str, Any]:
        return {"_fitted": self._fitted, "_data": None}

    def __repr__(self) -> str:
        fitted = self._fitted
        pairs = sum(len(term) == 2 for term in fitted.design.terms)
        size = (
            f"{len(fitted.domain)} variables, {pairs} edge{'s' * (pairs != 1)}, "
            f"{fitted.design.size} parameters"
        )
        return f"<Model: {size}, {fitted.status}>"

    def _repr_html_(self) -> str:
        from loglin_spark.report.notebook import model_html

        return model_html(self._fitted)

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """Each variable's levels, with the reference first."""
        return {variable.name: variable.levels for variable in self._fitted.domain.variables}

    @property
    def terms(self) -> list[tuple[str, ...]]:
        return [self._fitted.names(term) for term in self._fitted.design.terms]

    @property
    def graph(self) -> networkx.Graph:
        """The dependence network, with the columns of `edges()` on its edges."""
        return tables.graph(self._fitted)

    @property
    def info(self) -> dict[str, Any]:
        """model.json's `fit` section, with `deviance`, `converged` and the like, and its `selection`."""
        return fit_json(self._fitted.fit) | {"selection": search_json(self._fitted.selection)}

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._fitted.warnings

    def summary(self) -> str:
        return Text(summary.summary(self._fitted))

    def coefficients(
        self, coding: Literal["reference", "sum"] = "reference", level: float = 0.95
    ) -> pd.DataFrame:
        """Each effect with its error and interval, against the reference levels or summing to zero."""
        return tables.coefficients(self._fitted, coding, level)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The two-way effects as odds ratios, with all other answers held fixed."""
        return tables.odds_ratios(self._fitted, level)

    def tests(self, adjust: Literal["holm", "fdr"] = "holm") -> pd.DataFrame:
        """A Wald test for each term, with adjusted p-values."""
        return tables.tests(self._fitted, adjust)

    def edges(self) -> pd.DataFrame:
        """The edges, strongest first."""
        return tables.edges(self._fitted)

    def nodes(self) -> pd.DataFrame:
        """Each variable's total strength, and how well the other answers predict it, from 0 to 1."""
        return nodes.nodes(self._fitted)

    def edge_scores(self, first: str, second: str) -> pd.DataFrame:
        """An edge's row and column scores, their `association`, and the share of it `explained`."""
        return association.edge_scores(self._fitted, first, second)

    def candidates(self) -> pd.DataFrame:
        """The inclusion probability or bootstrap stability of every edge that was visited, chosen or not."""
        return tables.candidates(self._fitted)

    def compare(self, other: "Model") -> NestedTest:
        """Test the smaller of two nested models against the larger."""
        return nested_test(self._fitted, other._fitted)

    def score(self, data: Any, **options: Any) -> queries.Score:
        """The mean log-likelihood of new respondents: a float with `rows` and `std_error`.

        `options` are those of `fit` that choose the engine or say how to read the data.
        """
        fitted = self._doubted()
        with scoring_engine(data, options) as engine:
            survey = read_answers(data, fitted.domain, fitted.codebook, engine, options)
            progress.log.info(
                "%s", " ".join([f"{survey.counts}.".replace("imputed", "summed-out"), *survey.notes])
            )
            return queries.score(fitted.distribution, survey.rows)

    def score_rows(self, data: Any, **options: Any) -> Any:
        """The data with each row's log-likelihood: a Spark DataFrame for a Spark one, and else pandas."""
        return frames.with_columns(
            self._fitted, data, queries.RowScores(self._doubted().distribution.prepared()), options
        )

    def predict(self, data: Any, variable: str, **options: Any) -> Any:
        """The data with the probabilities of one answer given each row's others, and the likeliest level."""
        fitted = self._doubted()
        compute = queries.Predictions(fitted.distribution, fitted.domain, fitted.domain.position(variable))
        if isinstance(data, pd.DataFrame) and variable not in data.columns:
            return frames.with_columns(fitted, data.assign(**{variable: None}), compute, options).drop(
                columns=variable
            )
        return frames.with_columns(fitted, data, compute, options)

    def sample(
        self,
        rows: int,
        seed: int = 0,
        engine: Literal["local", "spark"] = "local",
        given: Mapping[str, Any] | None = None,
    ) -> Any:
        """Synthetic respondents, as a pandas DataFrame or, with `engine="spark"`, a Spark one."""
        return frames.sample(Models(self._doubted()), rows, seed, given, engine)

    def check(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """How well the model matches each one-way and two-way table of the data, worst first."""
        data = self._given_or_own(data)
        with scoring_engine(data, options) as engine:
            return check_models(Models(self._fitted), data, engine, options)

    def impute(self, data: Any = None, imputations: int = 5, seed: int = 0, **options: Any) -> Any:
        """The data with their gaps filled, once for each set."""
        return frames.completed(
            Models(self._doubted()), self._given_or_own(data), (imputations, seed), options
        )

    def probability(
        self, event: Mapping[str, Any], given: Mapping[str, Any] | None = None
    ) -> queries.Estimated:
        """P(event | given): a float, with the Monte Carlo error as `std_error`."""
        return queries.probability(self._doubted(), event, given)

    def margin(self, *variables: str, given: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The joint distribution of a few variables."""
        return queries.margin(self._doubted(), variables, given)

    def fitted(self) -> pd.DataFrame:
        """The fitted count of every cell of a small table."""
        return residuals.fitted_counts(self._fitted)

    def residuals(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """Observed and fitted counts with Pearson and deviance residuals. A loaded model needs the data."""
        data = self._given_or_own(data)
        with engine_for(data, EngineOptions()) as engine:
            survey = read_answers(data, self._fitted.domain, self._fitted.codebook, engine, options)
            cases = Cases.concatenate(survey.rows.sum(lambda block: [block.collapsed()]))
        dropped = self._fitted.fit.rows and self._fitted.fit.rows.dropped
        return residuals.residuals(
            self._fitted, cases[(cases.cells != survey.domain.gap).all(axis=1)] if dropped else cases
        )

    def strata(self, data: Any = None, **options: Any) -> Any:
        """The fit's cases and controls, labelled, with `stratum`, `is_case`, `offset` and `case_weight`."""
        return frames.strata(self._fitted, self._given_or_own(data), options)

    def plot_network(
        self, threshold: float | None = None, variables: Sequence[str] | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """The edges of at least `threshold` strength among the `variables`, in a new figure or on `ax`.

        By default, as many of the strongest edges are drawn as can be read.
        """
        from loglin_spark.report import network_plots

        return network_plots.network(self._fitted, threshold, variables, ax)

    def plot_scores(self, variable: str) -> "Figure":
        """How far apart a variable's answers lie, in the way that they go with its neighbours."""
        from loglin_spark.report import plots

        return plots.scores(self._fitted, variable)

    def plot_effect(self, *variables: str) -> "Figure":
        """A heatmap of the sum-to-zero effects of two variables, or panels for three."""
        from loglin_spark.report import plots

        return plots.effect(self._fitted, variables)

    def save(self, folder: places.Location) -> None:
        """Write model.json, the tables and the report to a folder, a URI, or `table:name`."""
        places.save(self._fitted, folder)

    def _given_or_own(self, data: Any) -> Any:
        if data is None and self._data is None:
            raise InputError("A saved model holds no respondent's row. Pass the data that it was fitted to.")
        return self._data if data is None else data

    def _doubted(self) -> Fitted:
        """The model, with a warning if numbers drawn from it should not be trusted."""
        if self._fitted.fault:
            warnings.warn(f"This fit is {self._fitted.fault}; see its warnings.", FitWarning, stacklevel=3)
        return self._fitted
