"""Controls that resemble their case, by the Besag–Clifford construction."""

from dataclasses import dataclass

import numpy as np

from loglin_spark.distribution.gibbs import Gibbs
from loglin_spark.distribution.jumps import Jumps, Proposal
from loglin_spark.table import keys, lookup
from loglin_spark.table.design import Design
from loglin_spark.table.zeros import Zeros


@dataclass(frozen=True)
class Matched:
    """Sweep backward from the case to a hub, and from the hub forward to each control, under a pilot.

    The case and its controls are then exchangeable up to e^(η − η₀), so the conditional likelihood is exact
    for any number of sweeps. A control may equal its case, and is never rejected.
    """

    design: Design
    pilot: np.ndarray
    zeros: Zeros
    proposal: Proposal
    controls: int
    sweeps: int
    salt: np.uint64

    def draw(self, cells: np.ndarray, case_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Rounding keeps the order of a sum from flipping a draw.
        pilot = np.round(self.pilot, 2)
        gibbs = Gibbs(self.design, pilot, self.zeros)
        steps: list[Jumps | Gibbs] = [
            Jumps(self.design, pilot, self.zeros, self.proposal),
            *[gibbs] * self.sweeps,
        ]
        cases = lookup.by_column(cells)
        hubs, states = cases.copy(), keys.combine(case_keys, self.salt)
        for step in reversed(steps):
            step.sweep(hubs, states, backward=True)
        columns = np.empty((*cases.shape, self.controls + 1), cases.dtype)
        columns[:, :, 0] = cases
        for control in range(1, self.controls + 1):
            moved, own_states = hubs.copy(), keys.combine(states, control)
            for step in steps:
                step.sweep(moved, own_states)
            columns[:, :, control] = moved
        rows = columns.reshape(len(cases), -1).T
        return rows, self.design.log_rates(pilot, rows).reshape(len(cells), -1)
