"""H and J of a sampled likelihood, in the coordinates of a prior."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from loglin_spark.engine.base import Blocks
from loglin_spark.estimate import covariance
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.objective import Sampled, projected
from loglin_spark.likelihood.sandwich import Meat, by_bands, grouped_meat, is_one_cluster
from loglin_spark.table import keys
from loglin_spark.table.coordinates import Coordinates
from loglin_spark.table.gram import Gram
from loglin_spark.table.samples import Sample
from loglin_spark.table.sampling_design import SamplingDesign

_CHUNK_ROWS, _CHUNK_COORDINATES = 4096, 16
_MOST_ROWS = 600_000
"""Past this, whole units or clusters are sampled."""
_ROWS_PER_COORDINATE, _FEWEST_ROWS = 10, 20_000
"""Of those, so many give the Hessian's correlations. An error then has a noise of 1 or 2%."""
_SHARE_FREE = 0.6
"""About how much of a chosen coordinate the prior leaves to the data."""
# Seconds on one core, as measured.
_FEATURE, _PRODUCT, _TERM_PAIR, _ENTRY, _INVERSION = 3e-9, 2.5e-11, 4e-10, 6e-8, 3e-11


class Moments(NamedTuple):
    """The information, and the variance of the score if that differs."""

    information: np.ndarray
    meat: np.ndarray | None


@dataclass(frozen=True)
class Measure:
    """A sample, and the coordinates whose moments are wanted."""

    objective: Sampled
    coordinates: Coordinates
    matrix: sparse.csr_matrix
    data: Dataset
    blocks: Blocks[Sample]
    rows: float
    thinned: bool = False

    def prefers_levels(self, chosen: int) -> bool:
        """Whether the sparse Hessian of λ costs less than the dense one of so many coordinates."""
        design = self.objective.design
        if self.thinned:  # The other way would thin the rows again, and miss rare cells.
            return design.size <= covariance.MOST_PARAMETERS
        by_levels = (
            self.rows * len(design.terms) ** 2 * _TERM_PAIR
            + design.size**2 * _ENTRY
            + design.size**3 * _INVERSION
        )
        by_scores = (
            min(self.rows, _MOST_ROWS) * chosen * _FEATURE + self._kept_rows(chosen) * chosen**2 * _PRODUCT
        )
        by_scores += chosen**3 * _INVERSION
        # The first is exact, which is worth some time.
        return design.size <= covariance.MOST_PARAMETERS and by_levels < max(1.0, 1.5 * by_scores)

    def _kept_rows(self, chosen: int) -> float:
        return min(self.rows, max(_FEWEST_ROWS, _ROWS_PER_COORDINATE * chosen))

    def by_levels(self, beta: np.ndarray, chosen: np.ndarray, robust: bool) -> Moments:
        information, meat = covariance.moments(
            self.objective, self.matrix @ beta, self.data, self.blocks, robust, self.thinned
        )
        matrix = self.matrix[:, chosen]
        return Moments(projected(information, matrix), None if meat is None else projected(meat, matrix))

    def by_scores(self, beta: np.ndarray, chosen: np.ndarray, robust: bool) -> Moments:
        # A stratum's or a replicate's total needs every case.
        by_totals = robust and (self.data.sampling.stratified or self.data.sampling.replicates)
        share = 1.0 if by_totals else min(1.0, _MOST_ROWS / self.rows)
        thinning = self._kept_rows(len(chosen)) / (share * self.rows)
        sums = partial(self._without_data().on_block, self.matrix @ beta, chosen, robust, share, thinning)
        diagonals = []

        def of_band(band: range) -> tuple[np.ndarray, Meat | None]:
            packed, diagonal, meat = self.blocks.sum(partial(sums, band))
            diagonals.append(diagonal)
            return packed, meat

        information, meat = by_bands(len(chosen), of_band)
        diagonal = diagonals[0]
        # The diagonal is from every row, so a rare pair of answers keeps its information.
        scale = np.sqrt(diagonal / share / np.diag(information).clip(1e-300)) * (np.diag(information) > 0)
        information *= np.outer(scale, scale)
        np.fill_diagonal(information, diagonal / share)
        if thinning < 1:  # Noise in the correlations would make the inverse too large, as in any regression.
            information /= 1 - _SHARE_FREE * len(chosen) / self._kept_rows(len(chosen))
        return Moments(information, meat and meat.matrix(self.data.sampling) / share)

    def _without_data(self) -> "_Features":
        return _Features(self.objective, self.coordinates, self.data.sampling)


@dataclass(frozen=True)
class _Features:
    objective: Sampled
    coordinates: Coordinates
    sampling: SamplingDesign

    def on_block(
        self,
        theta: np.ndarray,
        chosen: np.ndarray,
        robust: bool,
        share: float,
        thinning: float,
        band: range,
        block: Sample,
    ) -> tuple[np.ndarray, np.ndarray, Meat | None] | None:
        if share < 1:
            # A cluster that fills a block is sampled by the unit, since there may be few such clusters.
            whole = self.sampling.clustered and not is_one_cluster(block, True)
            lots = keys.uniforms(block.key, np.uint64(2)) if whole else block.lottery(np.uint64(2))
            if not len(block := block.take(np.flatnonzero(lots < share))):
                return None
        eta = self.objective.design.log_rates(theta, block.cells)
        curvature = self.objective.likelihood.derivatives(block, eta).curvature
        residual = self.objective.likelihood.random_residual(block, eta).reshape(len(block), -1)
        kept = (keys.uniforms(keys.cell_keys(block.cells), np.uint64(3)) < thinning).reshape(len(block), -1)
        gram, diagonal, scores, waiting = Gram(len(chosen), band), np.zeros(len(chosen)), [], []
        chunks = np.array_split(np.arange(len(block)), min(len(block), -(-len(block.cells) // _CHUNK_ROWS)))
        for units in chunks:
            own, taken = curvature.of_units(units, np.ones(len(units))), np.flatnonzero(kept[units])
            squares, roots, totals = [], [], []
            for features in self.coordinates.features(block.cells_of(units), chosen, _CHUNK_COORDINATES):
                root = own.root(features)
                squares.append(np.einsum("fr,fr->f", root, root))
                roots.append(np.take(root, taken, axis=1))
                if robust:
                    by_unit = features.reshape(len(features), len(units), -1)
                    totals.append(np.einsum("fuw,uw->fu", by_unit, residual[units]))
            diagonal += np.concatenate(squares)
            scores += [np.vstack(totals).T] if robust else []
            waiting.append(np.vstack(roots))
            if sum(part.shape[1] for part in waiting) >= _CHUNK_ROWS // 2 or units is chunks[-1]:
                gram.add_columns(np.hstack(waiting))
                waiting.clear()
        meat = grouped_meat(block, np.vstack(scores), self.sampling, band) if robust else None
        return gram.packed(), diagonal, meat
