"""The likelihoods by name. Their files are imported on first use, so that `loglin --help` stays quick."""

from importlib import import_module
from typing import TYPE_CHECKING

from loglin_spark.errors import InputError, suggestion

if TYPE_CHECKING:
    from loglin_spark.likelihood.base import Method

LIKELIHOODS = {
    "ncc": "ncc.NCC",
    "dlogit": "dlogit.DLOGIT",
    "clogit": "clogit.CLOGIT",
    "zdpoi": "zdpoi.ZDPOI",
    "poisson": "multinomial.POISSON",
    "multinomial": "multinomial.MULTINOMIAL",
    "mcml": "multinomial.MONTE_CARLO",
}

FOR_ANY_TABLE = "mcml"
FOR_SMALL_TABLES = "poisson"
FOR_SPARSE_GRAPHS = "multinomial"
FOR_STRATA = "ncc"
FOR_SAMPLED_CELLS = "zdpoi"


def method(name: str) -> "Method":
    if name not in LIKELIHOODS:
        raise InputError(f"--likelihood cannot be {name!r}. {suggestion(name, ['auto', *LIKELIHOODS])}")
    file, _, constant = LIKELIHOODS[name].partition(".")
    return getattr(import_module(f"loglin_spark.likelihood.{file}"), constant)


def recorded(name: str | None) -> "Method | None":
    """For a saved model, which may name no likelihood, or one of a later release."""
    return method(name) if name and name in LIKELIHOODS else None
