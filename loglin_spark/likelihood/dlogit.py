"""The degenerate logistic likelihood."""

import numpy as np

from loglin_spark.likelihood.base import Derivatives, Likelihood, against_case, margins
from loglin_spark.likelihood.curvature import Contrasts
from loglin_spark.table.samples import Strata


class DegenerateLogit(Likelihood[Strata]):
    """Σ pairs log σ(η(case) − η(control)). Pairs share their case, so errors need the sandwich."""

    composite = True

    def derivatives(self, block: Strata, eta: np.ndarray) -> Derivatives:
        mass = (block.frequency * block.weight)[:, None]
        margin = margins(block, eta)
        small = np.exp(-np.abs(margin))
        large = 1 / (1 + small)
        loss = np.log1p(small) + np.maximum(margin, 0)
        small *= large
        wrong = np.where(margin > 0, large, small)
        return Derivatives(
            -float((mass * loss).sum()), against_case(mass * wrong), Contrasts(mass * small * large)
        )
