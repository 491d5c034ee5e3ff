"""Exports of survey platforms, each made from the same answers."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import loglin_spark as ll
from loglin_spark.survey.columns.joined_answers import joined_options

RANDOM, PEOPLE = np.random.default_rng(0), 90
TEA = RANDOM.choice(["Disagree", "Neutral", "Agree"], PEOPLE).tolist()
PETS = ["Cat", "Dog", "Fish, any kind"]
OWNED = [[pet for pet in PETS if RANDOM.random() < 0.45] for _ in range(PEOPLE)]
CLEAN = [
    (tea, *("yes" if pet in owned else "no" for pet in PETS)) for tea, owned in zip(TEA, OWNED, strict=True)
]


def body(own, pets):
    return [[*own(n), TEA[n], *pets(OWNED[n]), f"a remark by {n}" * (n % 9 == 0)] for n in range(PEOPLE)]


def boxes(ticked, unticked=""):
    return lambda owned: [ticked or pet if pet in owned else unticked for pet in PETS]


def stamp(n):
    return f"2024-03-01 10:{n % 60:02}:{n // 60:02}"


def qualtrics(ids=True, split=False, old=False):
    own = ["StartDate", "Status", "Progress", "Finished", "ResponseId"]
    names = ["V1", "V2", "V3", "V4", "V5"] if old else list(own)
    names += ["Q1", *([f"Q2_{n}" for n in (1, 2, 3)] if split else ["Q2"]), "Q2_4_TEXT"]
    labels = [
        *own,
        "Tea is <b>good</b>",
        *([f"Pets? - Selected Choice - {pet}" for pet in PETS] if split else ["Pets?"]),
        "Other",
    ]
    header = [names, labels, *[[json.dumps({"ImportId": name}) for name in names]] * ids]
    return header + body(
        lambda n: [stamp(n), "IP Address", "100", "True", f"R_{n}"],
        boxes("") if split else lambda owned: [",".join(owned)],
    )


EXPORTS = {
    "qualtrics": qualtrics(),
    "qualtrics, two rows": qualtrics(ids=False),
    "qualtrics, split": qualtrics(split=True),
    "qualtrics, older": qualtrics(ids=False, old=True),
    "surveymonkey": [
        ["Respondent ID", "Collector ID", "Start Date", "Tea is good", "Pets?", "", "", ""],
        ["", "", "", "Response", *PETS, "Other (please specify)"],
        *body(lambda n: [1000 + n, 7 + n % 2, stamp(n)], boxes("")),
    ],
    "surveymonkey, a column for each answer": [
        ["Respondent ID", "Tea is good", "", "", "Pets?", "", "", "Why?"],
        ["", "Disagree", "Neutral", "Agree", *PETS, "Open-Ended Response"],
        *(
            [row[0], *(tea * (tea == row[1]) for tea in ("Disagree", "Neutral", "Agree")), *row[2:]]
            for row in body(lambda n: [n], boxes(""))
        ),
    ],
    "google forms": [
        ["Timestamp", "Tea is good", "Pets?", "Why?"],
        *body(lambda n: [stamp(n)], lambda owned: [";".join(owned)]),
    ],
    "google sheets": [
        ["Timestamp", "Tea is good", "Pets?", "Why?"],
        *body(lambda n: [stamp(n)], lambda owned: [", ".join(owned)]),
    ],
    "limesurvey": [
        [
            "id",
            "submitdate",
            "lastpage",
            "startlanguage",
            "seed",
            "tea",
            "pets[SQ1]",
            "pets[SQ2]",
            "pets[SQ3]",
            "pets[other]",
        ],
        *body(lambda n: [n, stamp(n), 1 + n % 2, "en", 7919 * n], boxes("Y")),
    ],
    "limesurvey, code and text": [
        [
            "id. Response ID",
            "submitdate. Date submitted",
            "lastpage. Last page",
            "tea. Tea is good",
            *(f"pets[S{n}]. Pets? [{pet}]" for n, pet in enumerate(PETS)),
            "pets[other]. Pets? [Other]",
        ],
        *body(lambda n: [n, stamp(n), 1 + n % 2], boxes("Y")),
    ],
    "redcap": [
        [
            "Record ID",
            "Survey Timestamp",
            "Complete?",
            "Tea is good",
            *(f"Pets? (choice={pet})" for pet in PETS),
            "Why?",
        ],
        *body(lambda n: [n, stamp(n), ("Complete", "Unverified")[n % 2]], boxes("Checked", "Unchecked")),
    ],
}


def saved(rows, path, delimiter=",", encoding="utf-8"):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell if cell != "" else None for cell in row])
        book.save(path)
        return path
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("form", ["csv", "xlsx", "utf-16 tabs", "semicolons and an empty line"])
def test_an_export_has_the_clean_answers(read, answers_of, tmp_path, export, form):
    rows = EXPORTS[export]
    path = {
        "csv": lambda: saved(rows, tmp_path / "s.csv"),
        "xlsx": lambda: saved(rows, tmp_path / "s.xlsx"),
        "utf-16 tabs": lambda: saved(rows, tmp_path / "s.tsv", "\t", "utf-16"),
        "semicolons and an empty line": lambda: saved(
            [[], rows[0], [], *rows[1:]], tmp_path / "s.csv", ";", "utf-8-sig"
        ),
    }[form]()
    survey = read(path)
    assert answers_of(survey) == CLEAN
    assert survey.domain[0].scale.levels == ("Disagree", "Neutral", "Agree")
    assert sum(note.startswith("Columns left out") for note in survey.notes) == 1


@pytest.mark.parametrize("export", ["qualtrics", "surveymonkey, a column for each answer", "google forms"])
def test_spark_reads_an_export_alike(read, content_of, on_spark, tmp_path, export):
    path = saved(EXPORTS[export], tmp_path / "s.csv")
    assert content_of(read(path.as_uri(), on_spark)) == content_of(read(path))


@pytest.mark.parametrize("export", EXPORTS)
def test_a_saved_model_scores_a_few_new_rows_and_its_own_samples(tmp_path, export):
    rows = EXPORTS[export]
    ll.fit(saved(rows, tmp_path / "s.csv"), model="independence").save(tmp_path / "out")
    model = ll.load(tmp_path / "out")
    few = saved(rows[: len(rows) - PEOPLE + 4], tmp_path / "few.csv")
    clean = pd.DataFrame(CLEAN[:4], columns=list(model.variables))
    assert model.score(few) == pytest.approx(model.score(clean))
    assert model.score_rows(few)["log_likelihood"].mean() == pytest.approx(model.score(clean))


def test_labels_come_from_the_second_row_even_in_a_short_file(read, tmp_path):
    survey = read(saved(qualtrics()[:8], tmp_path / "s.csv"), columns="Q1")
    assert (survey.counts.used, survey.domain[0].label) == (5, "Tea is good")


def test_the_advice_on_an_unknown_second_header_works(read):
    text = "tea,rain\nIs tea good?,Is rain good?\n" + "1,2\n2,1\n1,1\n"
    with pytest.raises(ll.InputError, match="give --label-row 2"):
        read(text)
    assert [(v.name, v.label) for v in read(text, label_row=2).domain.variables] == [
        ("tea", "Is tea good?"),
        ("rain", "Is rain good?"),
    ]
    assert read(text, first_row=4).counts.used == 2
    with pytest.raises(ll.InputError, match="within the header"):
        read(text, label_row=2, first_row=2)


def test_splitting_can_be_turned_off_and_its_parts_named(read, tmp_path):
    path = saved(EXPORTS["google forms"], tmp_path / "s.csv")
    assert read(path, multi_select="off").domain.names == ("Tea is good", "Pets?")
    assert len(read(path, columns=["Pets?"], exclude=["Pets? [Cat]"]).domain) == 2
    assert list(ll.fit(path, model=[("Tea is good", "Pets?")]).variables) == ["Tea is good", "Pets?"]


@pytest.mark.parametrize(
    "texts",
    [
        ["Yes, often", "Yes, sometimes", "No, never", "No"],
        ["Agree", "Agree, strongly", "Disagree", "Disagree, strongly"],
        ["Lyon, France", "Paris, France", "Paris, Texas", "France"],
        ["1", "1,5", "2", "2,5", "5"],
        ["male;young", "male;old", "female;young", "female;old", "other;young", "other;old"],
        ["$1,000", "$10,000", "$100", "$1,000,000"],
    ],
)
def test_answers_that_only_hold_a_separator_stay_whole(texts):
    assert joined_options(dict.fromkeys(texts, 10)) is None


def test_write_ins_become_one_variable(read):
    frame = pd.DataFrame({"by": ["Bus", "Bike", "Bus;Bike"] * 20 + ["Bus;my own yak", "a sledge"]})
    assert read(frame).domain.names == ("by [Bike]", "by [Bus]", "by [written in]")


def test_a_box_whose_heading_differs_from_its_cells_is_still_a_box(read, answers_of, tmp_path):
    rows = [["Respondent ID", "Tea", "Pets?", "", ""], ["", "Response", "Cat", "Dog", "<i>Fish</i> (pet)"]]
    rows += [[n, TEA[n], *boxes("")(OWNED[n])] for n in range(PEOPLE)]
    pd.DataFrame(rows).to_csv(tmp_path / "export.csv", header=False, index=False)
    clean = read(pd.DataFrame(CLEAN, columns=list("abcd")))
    assert answers_of(read(tmp_path / "export.csv")) == answers_of(clean)
