"""`fit` and `load`."""

import warnings
from typing import Any

from loglin_spark import progress
from loglin_spark.api.groups import Groups
from loglin_spark.api.model import Model
from loglin_spark.errors import FitWarning
from loglin_spark.job import run
from loglin_spark.job.engines import engine_for
from loglin_spark.model.comparison import Comparison
from loglin_spark.model.fitted import Fitted
from loglin_spark.options.merge import options_from
from loglin_spark.output import loading, places
from loglin_spark.output.places import Location


def fit(data: Any, config: Location | None = None, **options: Any) -> Any:
    """Fit a loglinear model. Returns a `Model` or, with `by`, `Groups`.

    `data` is a Spark or pandas DataFrame, an Arrow table, a path or a table's name. `options` are the flags
    of `loglin fit`, with underscores. They win over those in the study file `config`.

    >>> model = ll.fit(frame, model=[("a", "b"), ("b", "c", "d")], ridge=0.5)
    """
    settings = options_from(options, config)
    run.check(data, settings)
    with progress.shown(not settings.quiet, silent_seconds=3), engine_for(data, settings) as engine:
        checkpoint = places.checkpoint_at(settings.checkpoint, getattr(engine, "session", None))
        result = run.run(data, settings, engine, checkpoint)
        run.finish(result, checkpoint)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return wrapped(result, data)


def load(folder: Location) -> Any:
    """Open what `save` or `loglin fit` wrote: a `Model`, or `Groups`."""
    return wrapped(loading.load(folder))


def wrapped(result: Fitted | Comparison, data: Any = None) -> Model | Groups:
    return Model(result, data) if isinstance(result, Fitted) else Groups(result)
