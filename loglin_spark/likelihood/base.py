"""What every sampled likelihood provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from loglin_spark.likelihood.curvature import Curvature
from loglin_spark.likelihood.sandwich import Meat, meat_of
from loglin_spark.table.design import Design
from loglin_spark.table.samples import Sample

Block = TypeVar("Block", bound=Sample)


class Derivatives(NamedTuple):
    """A block's log-likelihood, and its derivatives in the rows' log rates. The score is Mᵀ residual."""

    value: float
    residual: np.ndarray
    curvature: Curvature


class Likelihood(ABC, Generic[Block]):
    has_intercept: ClassVar[bool] = False
    composite: ClassVar[bool] = False
    """Whether the information differs from the score's variance even under simple random sampling."""

    @abstractmethod
    def derivatives(self, block: Block, eta: np.ndarray) -> Derivatives: ...

    def deviance(self, value: float, cases: float) -> float:
        return -2 * value

    def random_residual(self, block: Block, eta: np.ndarray) -> np.ndarray:
        """The part of the residual that varies from survey to survey."""
        return self.derivatives(block, eta).residual

    def meat(self, block: Block, design: Design, eta: np.ndarray, clustered: bool) -> Meat:
        return meat_of(block, design, self.random_residual(block, eta), clustered)
