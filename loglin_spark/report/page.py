"""report.html: one file that works offline, and has the same bytes for the same model."""

from loglin_spark.compare.comparison import Comparison
from loglin_spark.model.fitted import Fitted
from loglin_spark.report import comparison_view, model_view
from loglin_spark.report.rendering import document


def model_page(model: Fitted) -> str:
    return document("model.html", **model_view.contents(model))


def comparison_page(comparison: Comparison, folders: dict[str, str]) -> str:
    """Each group's own report is linked at `groups/<folders[name]>/report.html`."""
    return document("comparison.html", **comparison_view.contents(comparison, folders))
