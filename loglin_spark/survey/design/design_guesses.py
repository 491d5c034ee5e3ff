"""Columns that look like a survey's design. `inspect` offers them, and never switches them on."""

import re
from collections import defaultdict
from collections.abc import Sequence

_NAMES = {
    "strata": re.compile(r".*strat(um|a)?(_?\w{0,3})?|sdmvstra|vstr|.*varstr", re.I),
    "cluster": re.compile(r".*psu(_?\w{0,3})?|.*cluster(_?id)?|dnum|school_?id|cntschid|idschool", re.I),
}
_REPLICATE_STEM = re.compile(r".*(w_?fst|wgt|wt|weight|rep|brr|jk|boot|bsw).*", re.I)
_FEWEST_REPLICATES = 8
_METHODS = {"w_fst": "fay", "wgtp": "sdr", "brr": "brr", "jk": "jk1", "boot": "bootstrap", "bsw": "bootstrap"}
_MAIN_WEIGHTS = {"w_fstr": "w_fstuwt", "w_fsturwt": "w_fstuwt"}


def replicate_family(numeric: Sequence[str]) -> tuple[str, list[str]]:
    """The stem and the members of the largest numbered family of columns that could be weights."""
    families = defaultdict(list)
    for name in numeric:
        if (found := re.fullmatch(r"(.*\D)\d+", name)) and _REPLICATE_STEM.fullmatch(found[1]):
            families[found[1]].append(name)
    stem, members = max(families.items(), key=lambda family: len(family[1]), default=("", []))
    return (stem, members) if len(members) >= _FEWEST_REPLICATES else ("", [])


def guesses(names: Sequence[str], numeric: Sequence[str]) -> dict[str, str]:
    """Options and their values. `numeric` names the columns that could hold weights."""
    stem, _ = replicate_family(numeric)
    if not stem:
        return {
            role: found[0] for role, form in _NAMES.items() if (found := list(filter(form.fullmatch, names)))
        }
    weight = [name for name in numeric if name.lower() == _MAIN_WEIGHTS.get(stem.lower(), stem.lower())]
    method = [method for mark, method in _METHODS.items() if mark in stem.lower()]
    guessed = {"weight": weight, "replicates": [f"{stem}*"], "replicate_method": method}
    return {option: values[0] for option, values in guessed.items() if values}


def is_surely_design(name: str) -> bool:
    """Stricter than a guess, which may take "frustrated" for a stratum."""
    return bool(
        re.fullmatch(
            r"(?i)(\w+_|v|sdmv|var)?(stratum|strata|psu)(_?id)?|sdmvstra|vstrat|(var|v)str|cluster_?id", name
        )
    )


def is_country(name: str) -> bool:
    return bool(
        re.fullmatch(
            r"(?i)(\w_)?(country|cntry|cnt|nation|pays|pa[ií]s)(_?(code|name|id|alpha|iso\d?))?", name
        )
    )
