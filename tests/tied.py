"""Seeded tables whose answers are tightly tied, as real questionnaires tie them."""

import numpy as np
import pandas as pd

BLANK = "(missing)"


def _scale(random, trait, levels, noise=0.8):
    cuts = np.sort(random.normal(0, 0.9, levels - 1))
    return np.digitize(trait + noise * random.normal(size=len(trait)), cuts).astype(str).astype(object)


def routing_tree(random, trait, width):
    """Each question is put only to those who gave one answer to an earlier one."""
    columns = [_scale(random, trait, 2)]
    for _ in range(width - 1):
        gate = columns[random.integers(len(columns))]
        answers, counts = np.unique(gate[gate != BLANK], return_counts=True)
        columns.append(np.where(gate == answers[counts.argmax()], _scale(random, trait, 3), BLANK))
    return columns


def blank_battery(random, trait, width):
    """Some people skip every item, and a few break off on the way."""
    stop = np.where(random.random(len(trait)) < random.uniform(0.05, 0.4), 0, width)
    stop = np.where(random.random(len(trait)) < 0.01, random.integers(width, size=len(trait)), stop)
    return [np.where(item < stop, _scale(random, trait, 3, 0.5), BLANK) for item in range(width)]


def one_of_many(random, trait, width):
    """A tick box for each option, of which everybody ticks one."""
    liking = np.outer(trait, random.normal(size=width)) + random.normal(size=width) / 2
    chosen = (liking + random.gumbel(size=liking.shape)).argmax(axis=1)
    return [np.where(chosen == box, "yes", "no") for box in range(width)]


def near_copies(random, trait, width):
    """Several measures of one thing, each wrong for a few people."""
    true = _scale(random, trait, 3)
    slips = (random.random(len(trait)) < random.uniform(0.002, 0.03) for _ in range(width))
    return [np.where(slip, random.permutation(true), true) for slip in slips]


def rare_levels(random, trait, width):
    """A handful of people refuse nearly everything, and a few others refuse once."""
    refuser = random.random(len(trait)) < 0.005
    refuses = (random.random(len(trait)) < np.where(refuser, 0.8, 0.002) for _ in range(width))
    return [np.where(refused, "refused", _scale(random, trait, 2)) for refused in refuses]


KINDS = {kind.__name__: kind for kind in (routing_tree, blank_battery, one_of_many, near_copies, rare_levels)}


def tied_table(seed, rows, **widths):
    """A block of so many questions for each kind that is named. A common trait links the blocks."""
    random, columns = np.random.default_rng(seed), {}
    common = random.normal(size=rows)
    for kind, width in widths.items():
        trait = 0.7 * common + 0.7 * random.normal(size=rows)
        columns |= {f"{kind}{n}": column for n, column in enumerate(KINDS[kind](random, trait, width))}
    return pd.DataFrame(columns, dtype=object).replace(BLANK, None)


def tick_boxes(seed, rows, boxes=69, clusters=9):
    """Boxes that go together in clusters, which some people pass over, and a liking for ticking."""
    random = np.random.default_rng(seed)
    cluster = random.integers(clusters, size=boxes)
    keen = random.normal(size=(rows, 1))
    interest = 0.6 * keen + random.normal(size=(rows, clusters))
    logits = random.normal(-1.5, 1, boxes) + random.uniform(0.8, 2, boxes) * interest[:, cluster]
    looks = interest + random.normal(size=interest.shape) > -0.5
    ticked = (random.logistic(size=logits.shape) < logits) & looks[:, cluster]
    return pd.DataFrame(np.where(ticked, "yes", "no")).add_prefix("box")


def misfit(model, frame, rows=20_000):
    """In so many sampled rows: the most that an answer's share is off, and the share of rows with a pair of
    answers that nobody gives where 20 would by chance."""
    names = list(model.variables)
    both = pd.concat([frame[names], model.sample(rows)[names]]).astype(object).fillna(BLANK).astype(str)
    given, drawn = np.split(pd.get_dummies(both).to_numpy(np.float32), [len(frame)])
    counts = given.sum(axis=0)
    unseen = (given.T @ given == 0) & (np.outer(counts, counts) / len(given) >= 20)
    holds = ((drawn @ unseen) * drawn).any(axis=1)
    return float(np.abs(given.mean(axis=0) - drawn.mean(axis=0)).max()), float(holds.mean())
