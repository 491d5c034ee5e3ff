"""Options that say how to read and prepare a survey."""

from typing import Literal

from pydantic import Field

from loglin_spark.options.base import Names, Strict


class SurveyOptions(Strict):
    columns: Names = Field((), description="Use only these columns as variables, separated by commas.")
    exclude: Names = Field((), description="Leave these columns out, separated by commas.")
    count: str | None = Field(None, description="A column of cell counts.")
    weight: str | None = Field(None, description="A column of survey weights.")
    cluster: str | None = Field(None, description="A column of sampling clusters.")
    by: Names = Field((), description="Fit a model for each group of these columns, such as country.")
    missing: Literal["level", "drop", "impute"] = Field(
        "level", description="Treat a missing answer as a level, drop its row, or impute it."
    )
    reference: Literal["modal", "first"] = Field("modal", description="Each variable's reference level.")
