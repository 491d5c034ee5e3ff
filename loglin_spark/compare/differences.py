"""Which edges the groups share, and which terms differ between them."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from loglin_spark.compare.profile import Compared, Profile
from loglin_spark.model import tables
from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.wald import adjusted, precision
from loglin_spark.table.design import design_of
from loglin_spark.table.domain import Domain
from loglin_spark.table.terms import hierarchy

COLUMNS = ["term", "order", "spread", "wald", "df", "p_value", "p_adjusted"]
SIZE_COLUMNS = [
    *("variable_a", "variable_b", "group", "size", "lower", "upper", "own_size", "own_lower", "own_upper"),
    *("differs", "common_size", "spread", "p_adjusted"),
]


def differences(domain: Domain, compared: Compared, profiles: Mapping[str, Profile]) -> pd.DataFrame:
    """For each term, the Wald test that it is the same in all groups, with Holm's adjustment.

    `spread` is the root mean square, over groups, of the strength of a group's departure from the common
    term.
    """
    tested = [profile for profile in profiles.values() if profile.effects]
    (_, design, shares, shared), rows, corrections = compared, [], []
    if shared and len(tested) > 1:
        variances = np.array([[np.trace(own) + 1e-300 for own in profile.covariances] for profile in tested])
        corrections = shared.corrections(
            [profile.unit_scores or {} for profile in tested], design.terms, variances
        )
    for number, term in enumerate(design.terms if len(tested) > 1 else ()):
        effects = [profile.effects[number] for profile in tested]
        if not effects[0].size:
            continue
        weights, ranks = zip(*(precision(profile.covariances[number]) for profile in tested), strict=True)
        pooled, rank = precision(np.sum(weights, axis=0))
        common = pooled @ sum(weight @ effect for weight, effect in zip(weights, effects, strict=True))
        statistic = sum(
            (effect - common) @ weight @ (effect - common)
            for weight, effect in zip(weights, effects, strict=True)
        )
        sizes = tuple(design.sizes[variable] for variable in term)
        whole = tuple(range(len(term)))
        alone = Centring(design_of(sizes, hierarchy([whole], sizes)), [shares[variable] for variable in term])
        departures = (
            np.append(np.zeros(alone.design.size - len(common)), effect - common) for effect in effects
        )
        spread = np.mean([alone.variance(departure, whole) for departure in departures]) ** 0.5
        df = sum(ranks) - rank
        p_value = chdtrc(df, statistic) if df else 1.0
        if shared and df:
            effect, redundancy, _ = corrections[number]
            statistic, df = statistic / effect / redundancy, round(df / redundancy, 2)
            p_value = float(shared.p_value(statistic, df, len(tested)))
        name = ":".join(domain[variable].name for variable in term)
        rows.append([name, len(term), spread, statistic, df, p_value, np.nan])
    table = pd.DataFrame(rows, columns=COLUMNS)
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy(float))
    return table.sort_values(["p_adjusted", "wald"], ascending=[True, False], ignore_index=True)


def shared_edges(models: Mapping[str, Fitted]) -> pd.DataFrame:
    """A row for each edge of any group, with its strength in each.

    An edge is `common` if every group that was asked both questions has it, and `particular` if only one
    does.
    """
    strengths: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for group, model in models.items():
        for a, b, strength in tables.edges(model)[["variable_a", "variable_b", "strength"]].itertuples(
            index=False
        ):
            strengths[a, b][group] = strength
    rows = []
    for (a, b), found in strengths.items():
        asked = sum({a, b} <= set(model.domain.names) for model in models.values())
        kind = "particular" if len(found) == 1 < len(models) else "common" if len(found) == asked else "some"
        rows.append([a, b, kind, len(found), *(found.get(group, np.nan) for group in models)])
    table = pd.DataFrame(
        rows, columns=["variable_a", "variable_b", "kind", "groups", *(f"strength {g}" for g in models)]
    )
    return table.sort_values("groups", ascending=False, kind="stable", ignore_index=True)


def with_common_sizes(edges: pd.DataFrame, sizes: pd.DataFrame) -> pd.DataFrame:
    """Each edge's size in the average group, its spread, its test, and the groups that stand apart."""
    ends = ["variable_a", "variable_b"]
    by_edge = sizes.drop_duplicates(ends)[[*ends, "common_size", "spread", "p_adjusted"]]
    apart = sizes[sizes["differs"].astype(bool)].groupby(ends)["group"].agg("; ".join).rename("differs_in")
    table = edges.merge(by_edge, how="left", on=ends).merge(apart.reset_index(), how="left", on=ends)
    return table.sort_values("common_size", key=abs, ascending=False, kind="stable", ignore_index=True)
