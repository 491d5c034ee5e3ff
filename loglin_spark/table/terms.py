"""Hierarchical sets of terms. A term is a sorted tuple of variable positions."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from loglin_spark import limits
from loglin_spark.errors import InputError

Term = tuple[int, ...]
Edge = tuple[int, int]


def ordered(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(sorted(terms, key=lambda term: (len(term), term)))


def parameters(term: Term, sizes: Sequence[int]) -> int:
    return math.prod(sizes[variable] - 1 for variable in term)


def table_size(term: Iterable[int], sizes: Sequence[int]) -> int:
    return math.prod(sizes[variable] for variable in term)


def faces(term: Term) -> Iterator[Term]:
    """The term less one variable, in every way."""
    return combinations(term, len(term) - 1)


def hierarchy(generators: Iterable[Iterable[int]], sizes: Sequence[int]) -> tuple[Term, ...]:
    """Every main effect, and every subset of a generator. A constant variable joins no interaction."""
    terms: set[Term] = {(variable,) for variable in range(len(sizes))}
    count = sum(sizes) - len(sizes)
    for generator in generators:
        pending = [tuple(sorted({variable for variable in generator if sizes[variable] > 1}))]
        too_large = len(pending[0]) > limits.ORDER
        while pending and not too_large:
            term = pending.pop()
            if term and term not in terms:
                terms.add(term)
                count += parameters(term, sizes)
                too_large = count > limits.PARAMETERS
                pending.extend(faces(term))
        if too_large:
            raise InputError(
                f"The model is too large for memory: it has over {limits.PARAMETERS:,} parameters, "
                "or a term of "
                f"over {limits.ORDER} variables. Use a smaller --model or --max-order, or fewer --columns."
            )
    return ordered(terms)


def generators(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The terms of a hierarchy that no other term contains."""
    terms = set(terms)
    return ordered(terms - {face for term in terms if term for face in faces(term)})


def edges(terms: Iterable[Term]) -> list[Edge]:
    return sorted({pair for term in terms for pair in combinations(term, 2)})


def neighbours(terms: Iterable[Term], variables: int) -> list[set[int]]:
    around: list[set[int]] = [set() for _ in range(variables)]
    for a, b in edges(terms):
        around[a].add(b)
        around[b].add(a)
    return around


def graphical(graph: Iterable[Edge], sizes: Sequence[int], max_order: int | None = None) -> tuple[Term, ...]:
    """Every clique of a graph, up to an order."""
    import networkx

    cliques: Iterable[Iterable[int]] = networkx.find_cliques(networkx.Graph(list(graph)))
    if max_order is not None:
        cliques = (part for c in map(list, cliques) for part in combinations(c, min(max_order, len(c))))
    return hierarchy(cliques, sizes)
