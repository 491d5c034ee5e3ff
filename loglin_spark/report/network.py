"""A dependence network, ready to draw."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import networkx
import numpy as np

from loglin_spark.compare.comparison import Comparison
from loglin_spark.model import tables
from loglin_spark.model.fitted import Fitted
from loglin_spark.report import layout, style, text
from loglin_spark.table.domain import Domain, Variable
from loglin_spark.table.terms import Edge

MOST_NODES, MOST_EDGES = 120, 400
_MOST_TOPICS, _FEWEST_FOR_COMMUNITIES = 28, 10


@dataclass(frozen=True)
class Node:
    variable: Variable
    label: str
    marker: style.Marker
    x: float
    y: float


@dataclass(frozen=True)
class Link:
    """`kind` is a key of `style.STROKES`. `by_group` has the strength in each group that has the edge."""

    ends: Edge
    strength: float
    kind: str = "edge"
    by_group: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Network:
    """`nodes` is keyed by position in `domain`, and `links` come strongest first."""

    domain: Domain
    nodes: dict[int, Node]
    links: list[Link]
    legend: list[tuple[str, style.Marker]]
    colouring: str
    left_out: str
    width: float
    height: float
    strongest: float

    def line_width(self, link: Link) -> float:
        return style.line_width(link.strength, self.strongest)

    def opacity(self, link: Link) -> float:
        """Where colour tells the kinds of edge apart, it must stay visible."""
        return style.line_opacity(self.line_width(link)) if link.kind == "edge" else 0.7

    @property
    def strokes(self) -> list[style.Stroke]:
        """The kinds of edge that a legend must explain."""
        kinds = {link.kind for link in self.links} - {"edge"}
        return [stroke for kind, stroke in style.STROKES.items() if kind in kinds]

    def of_group(self, group: str) -> "Network":
        own = [replace(link, strength=link.by_group[group]) for link in self.links if group in link.by_group]
        return replace(self, links=own)


def model_network(
    model: Fitted, most_edges: int = MOST_EDGES, varying: set[tuple[str, str]] | None = None
) -> Network:
    """Without the edges that are only about who answered.

    Those that are `varying` between groups stand out.
    """
    place, table = model.domain.position, tables.edges(model)
    rows = table.loc[~table["nonresponse"], ["variable_a", "variable_b", "strength"]].itertuples(index=False)
    links = [
        Link(
            (place(a), place(b)),
            strength,
            "edge" if varying is None else "varies" if (a, b) in varying else "alike",
        )
        for a, b, strength in rows
    ]
    network = _network(model.domain, links, most_edges)
    if hidden := len(model.nonresponse):
        words = f" Not drawn: {text.counted(hidden, 'edge')} about who answered, and not about the answers."
        return replace(network, left_out=(network.left_out + words).strip())
    return network


def group_network(comparison: Comparison) -> Network:
    """The edges of all groups. An edge's strength is its mean over the groups that have it."""
    asked = {v.name: v for model in comparison.models.values() for v in model.domain.variables}
    domain, links = Domain(tuple(asked.values())), []
    for a, b, kind, _, *strengths in comparison.edges.iloc[:, : 4 + len(comparison.models)].itertuples(
        index=False, name=None
    ):
        by_group = {g: x for g, x in zip(comparison.models, strengths, strict=True) if not np.isnan(x)}
        ends = domain.position(a), domain.position(b)
        links.append(Link(ends, float(np.nanmean(strengths)), kind, by_group))
    return _network(domain, sorted(links, key=lambda link: -sum(link.by_group.values())))


def _network(domain: Domain, every_link: list[Link], most_edges: int = MOST_EDGES) -> Network:
    ranked = dict.fromkeys([*(end for link in every_link for end in link.ends), *range(len(domain))])
    shown = {variable: place for place, variable in enumerate(sorted(list(ranked)[:MOST_NODES]))}
    links = [link for link in every_link if all(end in shown for end in link.ends)][:most_edges]
    strengths = np.zeros((len(shown),) * 2)
    for link in links:
        a, b = (shown[end] for end in link.ends)
        strengths[a, b] = strengths[b, a] = max(sum(link.by_group.values()) or link.strength, 1e-6)
    variables = [domain[variable] for variable in shown]
    topics, colouring = _topics(variables, strengths)
    named = {name for name, _ in Counter(filter(None, topics)).most_common(_MOST_TOPICS)}
    order = [topic for topic in dict.fromkeys(topics) if topic and topic in named]
    numbers = np.array([order.index(topic) if topic in named else -1 for topic in topics])
    legend = [(topic, style.marker(number)) for number, topic in enumerate(order)]
    if legend and numbers.min() < 0:
        legend.append(("others", style.NO_TOPIC))

    labels = [text.shortened(variable.name) for variable in variables]
    widths = np.array([text.width(label) for label in labels])
    points = layout.place_nodes(strengths, numbers, widths)
    left, right = (points[:, 0] - widths / 2).min(), (points[:, 0] + widths / 2).max()
    width = max(right - left + 32, 480)
    points += (width - left - right) / 2, 20
    markers = [legend[number][1] if legend else style.marker(0) for number in numbers]
    nodes = map(Node, variables, labels, markers, *points.round(1).T.tolist())
    left_out = (
        f"Drawn: {len(shown):,} of {text.counted(len(domain), 'variable')} and {len(links):,} of "
        f"{text.counted(len(every_link), 'edge')}, the strongest first. edges.csv has them all."
    )
    return Network(
        domain,
        dict(zip(shown, nodes, strict=True)),
        links,
        legend,
        colouring,
        left_out if (len(shown), len(links)) != (len(domain), len(every_link)) else "",
        round(width),
        round(points[:, 1].max() + 36),
        max((x for link in links for x in (link.strength, *link.by_group.values())), default=0),
    )


def _topics(variables: Sequence[Variable], strengths: np.ndarray) -> tuple[list[str | None], str]:
    """Each variable's topic, and a sentence that says what the colours mean."""
    topics = [variable.topic for variable in variables]
    if any(topics):
        return topics, "Colour and shape show the topic."
    if strengths.any(axis=0).sum() < _FEWEST_FOR_COMMUNITIES:
        return topics, "No topics were given, so all variables have one colour."
    for community in networkx.community.louvain_communities(networkx.from_numpy_array(strengths), seed=0):
        hub = max(sorted(community), key=lambda member: strengths[member].sum())
        for member in community if len(community) > 1 else ():
            topics[member] = f"around {variables[hub].name}"
    return topics, "No topics were given, so colour and shape show communities detected in the network."
