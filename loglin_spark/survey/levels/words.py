"""What the words of an answer say: that it is no answer, or where it lies on a common English scale."""

import re
from collections.abc import Callable, Sequence

_NON_ANSWER = re.compile(
    r"(i )?(do(n'?t| not)|can(no|')?t) (know|remember|recall|choose|say|tell)\b.*|dk([/ ].*)?|refus(ed?|al)"
    r"|refused? to .*|(i )?(would |'d )?(prefer|rather) not\b.*|"
    r"declined?( to .*)?|no (answer|response|opinion)"
    r"|not (answered|applicable|asked|available|ascertained|stated|sure)|does(n't| not) apply|inapplicable"
    r"|iap|n/?a|skipped.*|unsure|unknown|\(?missing\)?"
)
_NUMBERING = re.compile(r"^\(?-?\d+[.):]? *[-–=]? *(?=[a-z])")

_AMOUNTS = [
    "never|none|nothing|not at all|no|none at all|none of .*|at no time|no \\w+ at all",
    "almost never|hardly ever|hardly any|very rarely|very little|very few|almost none|never or .*|none or .*",
    "rarely|seldom|not often|not very often|not much|not very much|not too much|little|few|infrequently",
    "a little( bit)?( of .*)?|only a little|slightly|a bit|a few|once in a while|occasionally",
    "sometimes|some( .*)?|only some|somewhat|to some extent|maybe|perhaps",
    "(about )?half( .*)?|moderately|a moderate amount|a fair amount|fairly often",
    "often|frequently|quite often|quite a (bit|lot)|much|many|regularly|a good (bit|deal)( of .*)?",
    "very often|very frequently|usually|mostly|most( .*)?|a lot|very much",
    "almost always|nearly always|almost all( .*)?|a great deal|extremely",
    "always|all( .*)?|completely|constantly|yes",
]
_GRADES = [
    "very poor|very bad|terrible|very low|much worse|much less|far too little",
    "poor|bad|low|worse|less|too (little|low|few)",
    "somewhat (worse|less)|below average",
    "fair|average|medium|moderate|middle|ok(ay)?|about right|(about )?the same|neutral|neither .*",
    "somewhat (better|more)|above average",
    "good|high|better|more|too (much|high|many)",
    "very good|very high|much better|much more|far too much",
    "excellent",
]
_INTENSITIES = {
    "not at all": -9.0,
    "not very|not too|not so|not that|not really": -0.4,
    "not": -4.0,
    "slightly|a little|a bit|mildly": 1.0,
    "somewhat|tend to|partly|partially|rather": 2.0,
    "moderately|mod|fairly": 3.0,
    "pretty|quite": 3.5,
    "mostly": 5.0,
    "very much|very|strongly|strong|highly": 6.0,
    "extremely|completely|totally|entirely|absolutely|definitely|fully": 7.0,
}
_PLAIN_INTENSITY = 4.0
_NEUTRAL = re.compile(r"neutral|neither\b.*|undecided|uncertain|indifferent|mixed")
_OPPOSITES = {
    "oppose": ("favor", "favour", "support"),
    "difficult": ("easy",),
    "false": ("true",),
    "dissat": ("satisfied",),
}

_TIMES_A_YEAR = {"day": 365, "week": 52, "fortnight": 26, "month": 12, "year": 1}
_PERIODIC = {
    "daily": "day",
    "weekly": "week",
    "fortnightly": "fortnight",
    "monthly": "month",
    "yearly": "year",
    "annually": "year",
}
_COUNTS = {
    "once or twice": 1.5,
    "twice": 2,
    "couple": 2,
    "two": 2,
    "few": 3,
    "three": 3,
    "several": 4,
    "many": 6,
}
_BOUNDS = {"less than|under|below|up to|<": 0.7, "almost|nearly|most": 0.85, "more than|over|above|>": 1.3}


def _plain(label: str) -> str:
    return _NUMBERING.sub(
        "", " ".join(re.sub(r"[_.!]+( |$)|_", " ", label.lower().replace("’", "'")).split())
    )


def is_non_answer(label: str) -> bool:
    return bool(_NON_ANSWER.fullmatch(_plain(re.sub(r" \((-?\d+|\.\w)\)$", "", label))))


def in_scale_order(labels: Sequence[str]) -> list[str] | None:
    """From least to most, or from against to for.

    None unless one scale gives each label a place of its own.
    """
    words = [_plain(label) for label in labels]
    scales: list[Callable[[list[str]], Sequence[float | None]]] = [
        _adjective,
        lambda words: [_rung(word, _AMOUNTS) for word in words],
        lambda words: [_rung(word, _GRADES) for word in words],
        lambda words: list(map(_times_a_year, words)),
    ]
    for scale in scales:
        places = {
            place: label for place, label in zip(scale(words), labels, strict=True) if place is not None
        }
        if len(places) == len(labels):
            return [places[place] for place in sorted(places)]
    return None


def _rung(word: str, ladder: list[str]) -> float | None:
    return next((number for number, rung in enumerate(ladder) if re.fullmatch(rung, word)), None)


def _adjective(words: list[str]) -> list[float | None]:
    """Degrees of one quality and of its opposite, such as agree or satisfied."""
    parsed = [(0.0, "") if _NEUTRAL.fullmatch(word) else _degree(word) for word in words]
    stems = {stem for _, stem in parsed} - {""} or {""}
    for positive in sorted(stems, key=len):
        negative = {prefix + positive for prefix in ("dis", "un", "in", "im")}
        negative |= {against for against, favours in _OPPOSITES.items() if positive in favours}
        if stems <= negative | {positive}:
            return [-degree if stem in negative else degree for degree, stem in parsed]
    return [None] * len(words)


def _degree(word: str) -> tuple[float, str]:
    word = re.sub(r"^not (.+) at all$", r"not at all \1", word.removeprefix("i "))
    for adverb, degree in _INTENSITIES.items():
        if found := re.fullmatch(f"(?:{adverb})(?: (.+))?|(.+) (?:{adverb})", word):
            return degree, found[1] or found[2] or ""
    return _PLAIN_INTENSITY, word


def _times_a_year(word: str) -> float | None:
    if (rung := _rung(word, _AMOUNTS[:3])) is not None or word == "less often":
        return 0.1 * (3 if rung is None else rung)
    for adverb, period in _PERIODIC.items():
        word = word.replace(adverb, period)
    if not (
        found := re.search(rf"(?:\b|every)({'|'.join(_TIMES_A_YEAR)})s?\b(?!.*\b(week|month|year))", word)
    ):
        return None
    before = word[: found.start(1)]
    digits = re.search(r"\d+", before)
    count = float(digits[0]) if digits else next((n for name, n in _COUNTS.items() if name in before), 1)
    times = _TIMES_A_YEAR[found[1]] * (1 / max(count, 1) if "every" in before else count)
    return times * bound_factor(before)


def bound_factor(text: str) -> float:
    """Under 1 for "less than …" and over 1 for "more than …", which sets them apart from the bound itself."""
    return next((factor for words, factor in _BOUNDS.items() if re.match(words, text.lower())), 1.0)
