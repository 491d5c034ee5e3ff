"""The ways to name a model: a keyword, formula, list of terms, edge list, graph or earlier fit."""

import csv
import io
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

from loglin_spark.errors import InputError, suggestion
from loglin_spark.job import formula
from loglin_spark.job.spreadsheet import unguarded
from loglin_spark.model.fitted import Fitted
from loglin_spark.options.fit import Options
from loglin_spark.select.constraints import Constraints
from loglin_spark.table.domain import Domain
from loglin_spark.table.terms import Term, edges, graphical, hierarchy
from loglin_spark.table.zeros import Zeros

_KEYWORDS = ("auto", "independence", "pairwise")
_SEARCH_OPTIONS = ("start", "require", "forbid", "max_order", "time_budget", "bootstrap", "split")
_MOST_EDGE_LIST_BYTES = 50_000_000


@dataclass(frozen=True)
class Specification:
    """The options that name variables, resolved against a domain. `terms` is None for a search."""

    terms: tuple[Term, ...] | None
    start: tuple[Term, ...] | None
    constraints: Constraints
    errors_for: tuple[Term, ...]
    zeros: Zeros

    @classmethod
    def of(cls, options: Options, domain: Domain) -> "Specification":
        def named(option: str) -> list[Term]:
            spec = getattr(options, option)
            return (
                []
                if spec is None
                else _generators(spec, domain, "--" + option.replace("_", "-"), options.count)
            )

        searching = isinstance(options.model, str) and options.model == "auto"
        if not searching and (idle := [name for name in _SEARCH_OPTIONS if _is_set(getattr(options, name))]):
            raise InputError(
                f"--{idle[0].replace('_', '-')} guides the search for a model, but --model gives one. "
                "Leave out one of them."
            )
        required = frozenset(term for term in hierarchy(named("require"), domain.sizes) if len(term) > 1)
        constraints = Constraints(required, frozenset(edges(named("forbid"))), options.max_order)
        for term in sorted(required):
            if not constraints.allows(term):
                name = ":".join(domain[variable].name for variable in term)
                raise InputError(f"--require asks for {name}, which --forbid or --max-order rules out.")
        terms = None if searching else hierarchy(named("model"), domain.sizes)
        start = None if options.start is None else hierarchy(named("start"), domain.sizes)
        start = start and tuple(term for term in start if constraints.allows(term))
        errors_for = tuple(tuple(sorted(term)) for term in named("errors_for"))
        for term in errors_for if terms else ():
            if terms and term not in terms:
                raise InputError(
                    f"--errors-for names {':'.join(domain[v].name for v in term)}, which the model lacks."
                )
        return cls(terms, start, constraints, errors_for, Zeros.declared(domain, options.zeros))

    def restricted(self, kept: list[int]) -> "Specification":
        """For the domain of the `kept` variables alone. What involves any other is left out."""
        place = {variable: number for number, variable in enumerate(kept)}

        def moved(terms: Iterable[Term]) -> tuple[Any, ...]:
            return tuple(tuple(place[v] for v in term) for term in terms if all(v in place for v in term))

        old = self.constraints
        rules = {new: table for term, table in self.zeros.rules.items() for new in moved([term])}
        return Specification(
            self.terms and moved(self.terms),
            self.start and moved(self.start),
            Constraints(frozenset(moved(old.required)), frozenset(moved(old.forbidden)), old.max_order),
            moved(self.errors_for),
            Zeros(tuple(self.zeros.sizes[variable] for variable in kept), rules),
        )

    def identity(self) -> tuple[Any, ...]:
        """Equal, in `repr` too, for specifications that mean the same."""
        rules = [(term, table.tobytes()) for term, table in self.zeros.rules.items()]
        limited = self.constraints
        return (
            self.terms,
            self.start,
            sorted(limited.required),
            sorted(limited.forbidden),
            self.errors_for,
            rules,
        )


def _is_set(value: object) -> bool:
    return value is not None and not (isinstance(value, int) and value == 0)


def _generators(spec: Any, domain: Domain, option: str, count: str | None) -> list[Term]:
    """For --model and --start a graph stands for all its cliques, and elsewhere for its edges."""
    if isinstance(spec, str | os.PathLike):
        text = os.fspath(spec)
        if text in _KEYWORDS[1:]:
            return formula.terms_of(".^2" if text == "pairwise" else ".", domain)
        if isinstance(spec, str) and not _is_path(text):
            if re.fullmatch(r"[A-Za-z]+", text) and text not in domain.names:
                raise InputError(
                    f"{option} {text!r} is no keyword, file or variable. "
                    f"{suggestion(text, [*_KEYWORDS, *domain.names])}"
                )
            return formula.terms_of(
                re.sub(r"(`[^`]*`)|[,;]", lambda found: found[1] or "+", text), domain, count
            )
        spec = _read(text, option, domain)
    fitted = spec if isinstance(spec, Fitted) else getattr(spec, "_fitted", None)
    is_graph = hasattr(spec, "edges") and hasattr(spec, "nodes")
    if fitted is not None:
        listed: Any = [fitted.names(term) for term in fitted.design.terms if len(term) > 1]
    elif is_graph or hasattr(spec, "iloc"):
        listed, is_graph = list(spec.edges) if is_graph else spec.iloc[:, :2].to_numpy().tolist(), True
    else:
        listed = spec
    try:
        terms = [
            term
            for names in listed
            for term in (
                formula.terms_of(names, domain)
                if isinstance(names, str) and names not in domain.names
                else [
                    tuple(
                        sorted(
                            {domain.position(str(n)) for n in ([names] if isinstance(names, str) else names)}
                        )
                    )
                ]
            )
        ]
    except TypeError:
        raise InputError(
            f'{option} takes a formula, a path, a graph, a model, or terms such as [("a", "b")].'
        ) from None
    except InputError as error:
        raise InputError(f"In {option}: {error}") from None
    if is_graph and option in ("--model", "--start"):
        return list(graphical((pair for term in terms for pair in combinations(term, 2)), domain.sizes))
    return terms


def _is_path(text: str) -> bool:
    looks = re.search(r"\.(csv|tsv|txt|json)$|^\w+:/|^table:", text, re.IGNORECASE) or re.fullmatch(
        r"[\w.~-]*(/[\w.-]*)+", text
    )
    return bool(looks) or (text.strip() != "." and os.path.exists(text))


def _read(location: str, option: str, domain: Domain) -> Any:
    """An earlier fit, or an edge list as a graph."""
    import networkx

    from loglin_spark.job.loading import load

    path = Path(location)
    if not re.search(r"\.(csv|tsv|txt)$", location, re.IGNORECASE) and (
        not path.is_file() or path.suffix == ".json"
    ):
        loaded = load(location)
        if not isinstance(loaded, Fitted):
            raise InputError(f"{option} {location} holds several groups. Name one folder under its groups/.")
        return loaded
    try:
        if path.stat().st_size > _MOST_EDGE_LIST_BYTES:
            raise InputError(f"{option} {location} is too large for an edge list.")
        text = _decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {option} {location}: {error.strerror}. Check the path.") from None
    return networkx.Graph(_edges_in(text, domain, f"{option} {location}"))


def _decoded(content: bytes) -> str:
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # A wrong guess gives an unknown name, which is reported.
        return content.decode("cp1252", errors="replace")


def _edges_in(text: str, domain: Domain, source: str) -> list[tuple[str, str]]:
    """Two columns of names. Whatever stands above the first edge and names no variable is a header."""
    known = set(domain.names)

    def rows_by(delimiter: str) -> list[list[str]]:
        try:
            rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
            return [[unguarded(cell.strip()) for cell in row] for row in rows if "".join(row).strip()]
        except csv.Error as error:
            raise InputError(f"Cannot read {source}: {error}.") from None

    rows = max(
        map(rows_by, ",;\t|"),
        key=lambda rows: (sum(c in known for r in rows for c in r[:3]), len((rows or [[]])[0])),
    )
    first = next((n for n, row in enumerate(rows) if known.intersection(row[:3])), min(len(rows), 1))
    skip = int(all(row[0] not in known and (row[0].isdigit() or not row[0]) for row in rows[first:]))
    if not rows or any(len(row) < skip + 2 for row in rows[first:]):
        raise InputError(f"{source} is no edge list: each line must name two variables.")
    if first > 1 and len(rows[first - 2]) > 1 and all(rows[first - 2][skip : skip + 2]):
        first -= 1  # Two full lines above the first known name: the second is a mistyped edge.
    try:
        return [
            (domain[domain.position(r[skip])].name, domain[domain.position(r[skip + 1])].name)
            for r in rows[first:]
        ]
    except InputError as error:
        raise InputError(f"In {source}: {error}") from None
