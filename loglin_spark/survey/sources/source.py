"""What every reader returns."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from loglin_spark import limits
from loglin_spark.engine.base import Blocks
from loglin_spark.engine.local import LocalBlocks
from loglin_spark.errors import InputError, listing, suggestion
from loglin_spark.survey.values import Mark, plain_number, tidy

EMPTY_ROWS = b"loglin.empty_rows"
"""The key, in a table's metadata, of the number of empty rows that its reader dropped."""


@dataclass(frozen=True)
class Column:
    """What a file says about a column. Codes are spelled as `text_of` spells them."""

    name: str
    label: str | None = None
    value_labels: dict[str, str] = field(default_factory=dict)
    order: tuple[str, ...] = ()
    is_ordered: bool = False
    """Whether the file calls `order` a scale, as an ordered factor does."""
    missing_codes: tuple[str, ...] = ()
    missing_ranges: tuple[tuple[float, float], ...] = ()
    decimal: Mark = Mark.LIKELY_POINT
    row_names: bool = False
    stored_as: pa.DataType | None = None
    """The type in the file, where blocks may hold the column in a more compact one."""
    written_as: str | None = None
    """The name in the file, before it was tidied."""

    def declares_missing(self, code: str) -> bool:
        if code in self.missing_codes:
            return True
        number = plain_number(code) if self.missing_ranges else None
        return number is not None and any(low <= number <= high for low, high in self.missing_ranges)


@dataclass(frozen=True)
class Source:
    """`tables(names)` gives the rows of those columns, in blocks of a few million values."""

    name: str
    columns: tuple[Column, ...]
    tables: Callable[[Sequence[str]], Blocks[pa.Table]]
    notes: tuple[str, ...] = ()
    header_guessed: bool = False

    def __post_init__(self) -> None:
        check_width(self.name, len(self.columns))
        if not self.columns:
            raise InputError(f"{self.name} has no columns. Give a table with one column for each question.")
        if twice := [name for name, times in Counter(c.name for c in self.columns).items() if times > 1]:
            other_fix = ", or give --header-row if that line is not the header" if self.header_guessed else ""
            raise InputError(
                f"{self.name} has duplicate column names: {listing([repr(name) for name in twice])}. "
                f"Rename them{other_fix}."
            )

    @cached_property
    def by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    def find(self, name: str) -> Column | None:
        """Letter case counts only between names that differ in nothing else: SPSS often writes capitals."""
        name = tidy(name)
        if name in self.by_name:
            return self.by_name[name]
        alike = [column for column in self.columns if column.name.lower() == name.lower()]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str, wanted_by: str) -> Column:
        if column := self.find(name):
            return column
        unset = f" To do without, give {wanted_by} ''." if wanted_by in ("--cluster", "--weight") else ""
        raise InputError(
            f"{self.name} has no column {name!r}, which {wanted_by} names. "
            f"{suggestion(name, self.by_name)}{unset}"
        )


def check_width(name: str, columns: int) -> None:
    if columns > limits.COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns, and the limit is {limits.COLUMNS:,}. "
            "Save the questions that you need, with one row for each respondent."
        )


def block_rows(columns: int) -> int:
    return min(250_000, max(1_000, 4_000_000 // max(columns, 1)))


def in_blocks(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The same rows, with small tables joined and large ones cut."""
    pending: list[pa.Table] = []
    rows = 0
    for table in tables:
        size = block_rows(table.num_columns)
        for start in range(0, table.num_rows, size):
            piece = table.slice(start, size)
            if pending and (rows + piece.num_rows > size or piece.schema != pending[0].schema):
                yield pa.concat_tables(pending)
                pending, rows = [], 0
            pending.append(piece)
            rows += piece.num_rows
    if pending:
        yield pa.concat_tables(pending)


def streamed(
    read: Callable[[Sequence[str]], Iterable[pa.Table]],
) -> Callable[[Sequence[str]], Blocks[pa.Table]]:
    """`Source.tables` for data that this process reads."""
    return lambda names: LocalBlocks(lambda: read(names))
