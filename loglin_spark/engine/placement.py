"""Sending each row of a DataFrame to the partition of our choice. Plain hashing would leave some empty."""

from functools import cache
from typing import Any

import numpy as np
from pyspark.sql import functions as sql


def spread(frame: Any, partitions: int, by: Any = None) -> Any:
    """Key k goes to partition k mod `partitions`. The key is the column `key`, unless `by` gives another."""
    labels = sql.expr(f"array({', '.join(map(str, _labels(partitions)))})")
    place = (sql.col("key") if by is None else by) % partitions
    labelled = frame.withColumn("label", sql.element_at(labels, (place + 1).cast("int")))
    return labelled.repartition(partitions, "label").drop("label")


@cache
def _labels(partitions: int) -> list[int]:
    """For each partition, an integer that Spark's hash partitioning (Murmur3, seed 42) sends there."""
    candidates = partitions
    while True:
        reached, labels = np.unique(_murmur3(np.arange(candidates)) % partitions, return_index=True)
        if len(reached) == partitions:
            return labels.tolist()
        candidates *= 4


def _murmur3(numbers: np.ndarray, seed: int = 42) -> np.ndarray:
    """Of 32-bit integers, signed as in Java. Importing scikit-learn for this would cost a second."""

    def turned(value: np.ndarray, bits: int) -> np.ndarray:
        return value << np.uint32(bits) | value >> np.uint32(32 - bits)

    block = turned(numbers.astype(np.uint32) * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    state = (turned(block ^ np.uint32(seed), 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state.view(np.int32)
