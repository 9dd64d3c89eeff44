import csv
import gzip
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from dia_agent import Experiment, analyze

from ..helpers import script

COLUMNS = ["--instrument", "nudge", "--treatment", "joined", "--outcome", "net spend"]
COLUMNS += ["--covariates", "age", "city"]


def clean():
    rng = np.random.default_rng(0)
    nudge = rng.choice(["none", "e-mail", "café"], 120)
    joined = 1 * (rng.random(120) < np.where(nudge == "none", 0.1, 0.8))
    spend = (900 * joined + rng.normal(500, 400, 120)).round(2)
    age, city = rng.integers(18, 70, 120), rng.choice(["Köln", "Paris, TX"], 120)
    return pd.DataFrame(
        {"nudge": nudge, "joined": joined, "net spend": spend, "age": age, "city": city}
    )


FRAME = clean()
TEXT = FRAME.to_csv(index=False)
EXPECTED = analyze(FRAME, "nudge", "joined", "net spend", ["age", "city"])


def spend(form):
    return FRAME.assign(**{"net spend": FRAME["net spend"].map(form)})


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Spring study"],
        [],
        [None, *FRAME],
        *([None, *row] for row in FRAME.to_numpy().tolist()),
    ):
        sheet.append(row)
    book.save(path)


def strict_workbook(path):
    workbook(usual := path.with_suffix(".usual"))
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for part in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
                strict = f"purl.oclc.org/ooxml/{part.replace('2006/', '')}"
                text = text.replace(f"schemas.openxmlformats.org/{part}", strict)
            target.writestr(name, text.replace("<workbook ", '<workbook conformance="strict" '))


def stata(version):
    labelled = FRAME.astype({"nudge": "category", "city": "category"})
    labelled = labelled.rename(columns={"net spend": "net_spend"})
    return lambda path: labelled.to_stata(path, version=version)


def spss(path):
    frame = FRAME.rename(columns={"net spend": "net_spend"})
    labels = {"joined": {0: "stayed out", 1: "joined"}}
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)


SAVED = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": spend("{:,.2f}".format).to_csv(index=False),
    "german thousands": spend(lambda v: f"{v:,.2f}".translate({44: 46, 46: 44})).to_csv(
        index=False, sep=";"
    ),
    "separator line": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "words for 1": FRAME.assign(joined=FRAME.joined.map({1: "TRUE", 0: " no"})).to_csv(index=False),
    "headers": TEXT.replace("nudge,joined,net spend", " Nudge ,JOINED, Net_Spend", 1),
    "title": 'Spring study, 5" screens\n\n' + TEXT,
    "empty rows": TEXT.replace("\n", "\n,,,,\n\n", 5),
    "index and quotes": FRAME.to_csv(quoting=csv.QUOTE_ALL),
    "pasted twice": TEXT.replace("\nnone", f"\n{TEXT.splitlines()[0]}\nnone", 1),
    "case of a label": TEXT.replace("\nnone", "\nNone ", 3),
    "no-break space": TEXT.replace("Paris, TX", "Paris,\u00a0TX", 1),
    "two encodings": TEXT.encode().replace("ö".encode(), b"\xf6", 1),
    "total": TEXT + "Total,70,99999,,\n",
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json array": FRAME.to_json(orient="records", indent=2),
    "parquet": lambda path: FRAME.astype({"joined": bool, "city": "category"}).to_parquet(path),
    "xlsx": workbook,
    "strict xlsx": strict_workbook,
    "stata 12": stata(114),
    "stata 14": stata(118),
    "spss": spss,
    "a huge cell": FRAME.assign(text=["x" * 200_000] + [""] * 119).to_csv(index=False),
    "money": spend(lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}").to_csv(index=False),
    "a count of the rows": f"```\n{TEXT}(120 rows)\n```",
    "negatives in brackets": spend(lambda v: f"({-v})" if v < 0 else v).to_csv(index=False),
}


def save(path, content):
    if callable(content):
        content(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", SAVED)
def test_a_file_gives_the_clean_result_however_it_was_saved(dia, tmp_path, way):
    result = json.loads(
        dia("analyze", save(tmp_path / "study.dat", SAVED[way]), *COLUMNS, "--json")
    )
    assert result["n"] == 120
    found = [result["effect"], result["std_error"], *result["interval"]]
    assert found == pytest.approx([EXPECTED.effect, EXPECTED.std_error, *EXPECTED.interval])


REFUSED = {
    "is empty": "\n",
    "no rows below its header": TEXT.splitlines()[0],
    "did you mean 'joind'": TEXT.replace("joined", "joind"),
    "columns 4 and 6": TEXT.replace("city", "city,age", 1),
    "row 122 has 'maybe' in column 'joined'": TEXT + "none,maybe,1,20,Köln\n",
    "row 122 has 'inf'": TEXT + "none,1,inf,20,Köln\n",
    "row 122 has '1,5' in column 'net spend'": TEXT + 'none,1,"1,5",20,Köln\n',
    "--categorical age": TEXT + "none,1,1,old,Köln\n",
    "6 cells and the header has 5": TEXT + "none,1,1,5,20,Köln\n",
    "quote is never closed": TEXT + 'none,1,1,20,"Köln\nnone,1,1,20,Köln\n',
    "--decimal": spend(lambda v: f"{1000 + abs(v):,.0f}").to_csv(index=False),
    "not JSON Lines": '{"nudge": "none"}\n{"nudge": \n',
    "as an xlsx workbook": b"PK\x03\x04 cut short",
    "as Parquet": b"PAR1 cut short",
    "not text": b"\x89PNG\r\n\x1a\n\x00 and more bytes",
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_ambiguous_or_broken_file_names_the_cause(dia, tmp_path, message):
    assert message in dia(
        "analyze", save(tmp_path / "study.csv", REFUSED[message]), *COLUMNS, code=2
    )


def test_options_settle_what_is_ambiguous(dia, tmp_path):
    whole = spend(lambda v: round(1000 + abs(v)))
    path = tmp_path / "study.csv"
    grouped = whole.assign(**{"net spend": whole["net spend"].map("{:,}".format)})
    grouped.rename(columns={"age": "возраст"}).drop(columns="city").assign(
        nudge=whole.nudge == "none"
    ).to_csv(path, encoding="cp1251")
    options = [*COLUMNS[:6], "--categorical", "возраст", "--decimal", ".", "--json"]
    assert "--encoding" in dia("analyze", path, *options, code=2)
    expected = analyze(
        whole.assign(nudge=whole.nudge == "none").astype({"age": str}),
        "nudge",
        "joined",
        "net spend",
        ["age"],
    )
    result = json.loads(dia("analyze", path, *options, "--encoding", "cp1251"))
    assert result["effect"] == pytest.approx(expected.effect)

    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        FRAME[:50].to_excel(writer, sheet_name="March")
        FRAME.to_excel(writer, sheet_name="April")
    assert "--sheet" in dia("analyze", "two.xlsx", *COLUMNS, code=2)
    assert (
        json.loads(dia("analyze", "two.xlsx", *COLUMNS, "--sheet", "april", "--json"))["n"] == 120
    )


def test_a_stata_file_names_the_extra_that_reads_it(dia, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    message = dia("analyze", save(tmp_path / "study.dta", stata(118)), *COLUMNS, code=2)
    assert "a file of Stata: install dia-agent with the extra [stata-spss]" in message


@pytest.mark.slow
def test_an_unused_column_in_nanoseconds_needs_no_pandas(tmp_path):
    FRAME.assign(seen=pd.Timestamp(1, unit="ns")).to_parquet(tmp_path / "study.parquet")
    source = """
        import sys
        class NoPandas:
            def find_spec(self, name, *_):
                if name == "pandas":
                    raise ImportError(name)
        sys.meta_path.insert(0, NoPandas())
        from dia_agent import analyze
        print(analyze("study.parquet", "nudge", "joined", "net spend", ["age", "city"]).effect)
    """
    assert float(script(tmp_path, source)) == pytest.approx(EXPECTED.effect)


def test_clusters_and_several_instruments_from_a_file(dia, tmp_path):
    frame = FRAME.assign(home=np.arange(120) // 2, voucher=np.arange(120) / 8)
    frame.to_csv(tmp_path / "study.csv", sep=";", decimal=",")
    options = [*COLUMNS[2:6], "--instrument", "nudge", "voucher", "--cluster", "home", "--json"]
    expected = analyze(frame, ["nudge", "voucher"], "joined", "net spend", cluster="home")
    assert json.loads(dia("analyze", "study.csv", *options)) == expected.to_dict()


def test_missing_values_are_counted_aloud(dia, tmp_path):
    extra = "none,1,NA,20,Köln\n,1,3,20,Köln\nnone\nnone,0,5,,Köln\n"
    output = dia("analyze", save(tmp_path / "study.csv", TEXT + extra), *COLUMNS)
    assert "3 of 124 rows were left out" in output and "'age' is missing in 2 rows" in output


def test_probability_columns_are_found_by_their_prefix(dia, tmp_path):
    FRAME.assign(**{f"P({name.upper()}": 1 / 3 for name in set(FRAME.nudge)}).to_csv(
        tmp_path / "study.csv"
    )
    assert "probability-centred" in dia("analyze", "study.csv", *COLUMNS, "--probabilities", "p(")


TOML = 'name = "spring"\ninstruments = ["none", "café"]\nbudget = 500\nbatch_size = 100\n'


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-8-sig"),
        TOML.replace("\n", "\r\n").encode("utf-16"),
        TOML.replace("\n", "\r\u00a0 "),
        TOML.replace("batch_size", "Batch-Size").replace("500", '"500"') + 'estimator = " 2SLS"',
    ],
)
def test_an_experiment_file_however_it_was_saved(tmp_path, content):
    expected = Experiment.from_toml(save(tmp_path / "clean.toml", TOML))
    assert Experiment.from_toml(save(tmp_path / "other.toml", content)) == expected
    assert expected.instruments == ["none", "café"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOML.encode("cp1252"), "save it as UTF-8"),
        (TOML.replace('"spring"', "“spring”"), "straight quotes"),
        (TOML + "target_precision = 0,5", "near 'target_precision = 0,5'"),
        (TOML.replace("budget", "budgit"), "did you mean budget"),
        (TOML.replace("500", "-5"), "budget is -5"),
        (TOML + "BUDGET = 7", "budget twice"),
        (TOML + 'estimator = "absent:Thing"', "cannot be loaded"),
    ],
)
def test_a_bad_experiment_file_names_the_cause(dia, tmp_path, sqlite, content, message):
    path = save(tmp_path / "experiment.toml", content)
    assert message in dia("worker", path, "--once", "--database", sqlite, code=2)
    assert not (tmp_path / "log.db").exists()


def test_a_header_that_claims_a_billion_rows_is_not_believed(dia, tmp_path):
    frame = pd.DataFrame({"instrument": [0, 1], "treatment": [0, 1], "outcome": [0.5, 1.5]})
    pyreadstat.write_sav(frame, str(path := tmp_path / "damaged.sav"))
    data = path.read_bytes()
    path.write_bytes(data[:80] + (10**9).to_bytes(4, "little") + data[84:])
    assert "too short for the 1,000,000,000 rows" in dia("analyze", path, code=2)


def test_a_crash_of_the_spss_parser_is_an_error_that_names_the_file(dia, tmp_path, monkeypatch):
    path = save(tmp_path / "study.sav", spss)
    (tmp_path / "pyreadstat.py").write_text(
        "import os, signal; os.kill(os.getpid(), signal.SIGKILL)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    message = dia("analyze", path, *COLUMNS, code=2)
    assert "study.sav cannot be read as a file of SPSS (its reader crashed" in message


@pytest.mark.parametrize("only", ["city=Paris, TX", 'city="Paris, TX"', "city=paris,tx"])
def test_a_category_with_a_comma_can_be_chosen(dia, tmp_path, only):
    output = dia("analyze", save(tmp_path / "study.csv", TEXT), *COLUMNS, "--only", only, "--json")
    assert json.loads(output)["n"] == (FRAME.city == "Paris, TX").sum()
    assert "only for users with city 'Paris, TX'" in output


def test_what_is_missing_or_too_small_is_named():
    frame = pd.concat([FRAME] * 5)
    lacking = frame.assign(joined=frame.joined.where(frame.joined > 0))
    assert "Treatments are missing" in str(
        analyze(lacking, "nudge", "joined", "net spend").warnings
    )
    tiny = frame.assign(tiny=frame["net spend"] * 1e-175)
    assert "outcomes differ by at most" in analyze(tiny, "nudge", "joined", "tiny").warnings[0]
