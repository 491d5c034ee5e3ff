"""Finding the row that names the columns, in a text file or a sheet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from loglin_spark.errors import InputError
from loglin_spark.options.survey import SurveyOptions
from loglin_spark.survey.numerals import decimal_mark
from loglin_spark.survey.sources.source import Column, check_width
from loglin_spark.survey.values import Mark, tidy

SAMPLE_ROWS = 2_000
_TITLE_ROWS = 50

Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    """`rows` is the number of rows above the data, the header included. `cells` is the header as written."""

    rows: int
    cells: tuple[str, ...]
    columns: tuple[Column, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)


def trimmed(row: Row) -> tuple[str, ...]:
    """The row's cells, without stray spaces or empty cells at its end."""
    cells = [tidy(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def find_header(sample: Sequence[Row], name: str, options: SurveyOptions, usual: Mark) -> Header:
    """The header among a file's first rows. `usual` is the decimal mark of a column that proves none."""
    check_width(name, max(map(len, sample), default=0))
    rows = [[cell.strip() for cell in row] for row in sample]
    if not any(any(row) for row in rows):
        raise InputError(f"{name} is empty. It needs a header, and a row for each respondent.")
    stated = options.header_row is not None
    above = _first_full_row(rows) + 1 if options.header_row is None else options.header_row
    if above > len(rows) or (above and not any(rows[above - 1])):
        raise InputError(f"Row {above} of {name} is empty, so it is not the header. Check --header-row.")
    body = [row for row in rows[above:] if any(row)]
    cells = trimmed(rows[above - 1]) if above else ()
    if not above:
        names = [""] * _usual_width(body)
    elif _lacks_row_name(rows[above - 1], body):
        names = ["", *cells]
    else:
        names = list(cells)

    notes = []
    if titles := [row for row in rows[: max(above - 1, 0)] if any(row)]:
        notes.append(
            f"Row {above} of {name} is read as the header, and the text above it, from "
            f"{next(cell for cell in titles[0] if cell)[:40]!r}, is skipped. "
            "To change that, give --header-row."
        )
    columns = []
    for position, title in enumerate(names):
        values = [row[position] for row in body if position < len(row)]
        row_names = bool(above) and position == 0 and not title and _are_row_names(values)
        if row_names:
            notes.append(f"The unnamed first column of {name} holds row names, and is left out.")
        elif not title and any(values) and not stated:
            raise InputError(
                f"Column {position + 1} of {name} has no name in row {above}. Name it, or give the header's "
                f"row with --header-row, which calls an unnamed column column_{position + 1}."
            )
        mark = decimal_mark(values, usual) if options.decimal == "auto" else Mark(options.decimal)
        title = title or f"column_{position + 1}"
        columns.append(Column(title, missing_codes=("NA",), decimal=mark, row_names=row_names))
    if not stated:
        _refuse_second_header(body, name, above)
    return Header(above, cells, tuple(columns), tuple(notes))


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _first_full_row(rows: Sequence[Row]) -> int:
    """A title is narrower than the table, or fills few of its columns."""
    width = _usual_width(rows)
    used = {position for row in rows if len(row) == width for position, cell in enumerate(row) if cell}
    filled_rows = [number for number, row in enumerate(rows) if any(row)]
    for number in filled_rows[:_TITLE_ROWS]:
        row = rows[number]
        filled = sum(map(bool, row))
        below = [rows[later] for later in filled_rows if later > number]
        if len(row) > max(used) and (2 * filled > len(used) or _names_all_but_row_names(row, below)):
            return number
        if _lacks_row_name(row, below):
            return number
    return filled_rows[0]


def _names_all_but_row_names(row: Row, below: Sequence[Row]) -> bool:
    return not row[0] and all(row[1:]) and _are_row_names([later[0] for later in below])


def _lacks_row_name(row: Row, below: Sequence[Row]) -> bool:
    """R's write.table gives the row numbers no header cell at all."""
    if not below or not all(row) or _usual_width(below) != len(row) + 1:
        return False
    first = [later[0] for later in below]
    return (
        all(map(str.isdecimal, first)) and len(set(first)) == len(first) and any(later[-1] for later in below)
    )


def _are_row_names(values: Sequence[str]) -> bool:
    """Joined DataFrames repeat their row numbers, but far less than a question repeats its answers."""
    distinct = len(set(values))
    numbered = all(map(str.isdecimal, values)) and distinct > min(20, len(values) / 3)
    return bool(values) and all(values) and (distinct == len(values) or numbered)


def _refuse_second_header(body: Sequence[Row], name: str, above: int) -> None:
    """A first row that shares no answer with any other holds names or question texts."""
    if len(body) < 20:
        return
    lone = 0
    for position, cell in enumerate(body[0]):
        others = {row[position] for row in body[1:] if position < len(row)}
        if len(others) <= len(body) / 4:
            if not cell or cell in others:
                return
            lone += 1
    if lone >= 2:
        raise InputError(
            f"The row below row {above} of {name}, from {body[0][0][:40]!r}, looks like a second header. "
            f"Delete the one that is not, or give the header's row, as in --header-row {above + 1}. "
            f"If it is a respondent, give --header-row {above}."
        )
