import datetime as dt
import gzip
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr._core.warnings import PASRWarning
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli.reading.frames import read_query, read_training
from gpu_pasr.cli.reading.table import ReadOptions
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("error")

NAN, DAY = np.nan, 86400
CLEAN = "town,area,sold,price\nKöln,1234.5,2024-01-31,10\nBern,0.25,2024-02-01,20\nKöln,,,35\n"
CODES = [[1, 1234.5, 0], [0, 0.25, DAY], [1, NAN, NAN]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\N{NO-BREAK SPACE}234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + SEMICOLONS,
    "code fence": f"```csv\n{CLEAN}```\n",
    "padding": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("price", "PRICE"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "blank end": CLEAN + ",,,\n\n \n",
    "missing words": CLEAN.replace(",,,", ",n/a,NULL,"),
    "day first": CLEAN.replace("2024-01-31", "31/01/2024").replace("2024-02-01", "01/02/2024"),
    "month first": CLEAN.replace("2024-01-31", "1/31/24").replace("2024-02-01", "2/1/24"),
}
SAME_WITH_A_WARNING = {
    "Windows-1252, so line 2 has 'Köln'": CLEAN.encode("cp1252"),
    "Windows-1252, so line 4": CLEAN.encode().replace(b"\xc3\xb6ln,,", b"\xf6ln,,"),
    "header is on line 3": '"Sales" report, 2024\n\n' + CLEAN,
    "header is on line 2": "price;;;\n" + SEMICOLONS,
    "1 blank row.*line 3": CLEAN.replace("Bern", ",,,\nBern"),
    "line 5 is a row of totals": CLEAN + "Total,1234.75,,65\n",
    "1 of 4 rows have no 'price'.*line 5": CLEAN + "Ulm,1,2020-01-01,NA\n",
    r"line 2 looks like units \('m²', '\$'\)": CLEAN.replace("Köln", "name,m²,,$\nKöln", 1),
    r"line 2 looks like units \('\$'\)": CLEAN.replace("Köln", ",-,,$\nKöln", 1),
    "no name but 'Unnamed: 0'": "Unnamed: 0," + CLEAN.replace("\n", "\n7,", 3),
    "column 1 has no name": "," + CLEAN.replace("\n", "\n7,", 3),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


def codes(X):
    return TableEncoder.fit(X).transform(X)


def column_file(cells, delimiter="\t"):
    return f"x{delimiter}price\n" + "".join(f"{c}{delimiter}{i}\n" for i, c in enumerate(cells))


def assert_reads_as_clean(path):
    training = read_training(path, "price", ReadOptions())
    assert_array_equal(codes(training.X), CODES)
    assert TableEncoder.fit(training.X).columns[0].levels == ("Bern", "Köln")
    assert list(training.y) == [10, 20, 35]


@pytest.mark.parametrize("variant", SAME)
def test_files_as_people_save_them(save, variant):
    assert_reads_as_clean(save(SAME[variant]))


@pytest.mark.parametrize("variant", first_is_quick(SAME))
def test_queries_as_people_save_them(save, variant):
    encoder = TableEncoder.fit(read_training(save(CLEAN), "price", ReadOptions()).X)
    X = read_query(save(SAME[variant]), encoder, ReadOptions()).X
    assert_array_equal(encoder.transform(X), CODES)


@pytest.mark.parametrize("message", SAME_WITH_A_WARNING)
def test_what_is_skipped_or_assumed_is_reported(save, message):
    with pytest.warns(PASRWarning, match=message):
        assert_reads_as_clean(save(SAME_WITH_A_WARNING[message]))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1e3", "+.5", "0.30000000000000004"], [1000, 0.5, 0.1 + 0.2]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1,234", "0,500"], [1.234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,23,456", "1'000.5"], [123456, 1000.5]),
        (["\N{MINUS SIGN}1", "(2.5)", "3-", "\uff14"], [-1, -2.5, -3, 4]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["USD 7730", "USD -1,200.5", "(USD 3)", "4 USD", "5"], [7730, -1200.5, -3, 4, 5]),
        (["R$ 1.200,50", "-R$3"], [1200.5, -3]),
        (["1 200,50 zł", "3 zł"], [1200.5, 3]),
        (["CHF 1'200.-", "CHF 3.50"], [1200, 3.5]),
        (["1 kg", "2.5kg", "-3e2 kg", "0"], [1, 2.5, -300, 0]),
        (["45 m²", "50 m2", "7.5 m²"], [45, 50, 7.5]),
        (["1 year", "2 years", "10 years"], [1, 2, 10]),
        (["SKU 3", "SKU 10", "SKU 2"], [2, 0, 1]),
        (["1st", "2nd", "3rd", "4th"], [0, 1, 2, 3]),
        (["2024-02", "2024/3", "02/2024", "2024M03"], [0, 29 * DAY, 0, 29 * DAY]),
        (["Feb 2024", "March 2024", "Feb-24", "2024 Mar"], [0, 29 * DAY, 0, 29 * DAY]),
        (["2024-Q1", "2024Q2", "Q3 2024"], [0, 91 * DAY, 182 * DAY]),
        (["12.2023", "01.2024"], [0, 31 * DAY]),
        (["12.2023", "11.1987"], [12.2023, 11.1987]),
        (["Market 2024", "Junior 2020"], [1, 0]),
        (["5'11\"", "6'0\"", "5'2\""], [0, 2, 1]),
        (["2020-W53", "2021-W02"], [0, 14 * DAY]),
        (["2010-11", "2011-12", "2012-13"], [0, 1, 2]),
        (
            ["New York", "New\N{NO-BREAK SPACE}York", "Rome\N{ZERO WIDTH SPACE}", "Rome"],
            [0, 0, 1, 1],
        ),
        (["50%", "12.5 %"], [0.5, 0.125]),
        (["1", "NA", "-", "None", "?", ".", "#N/A"], [1] + [NAN] * 6),
        (["TRUE", "false", "NA"], [1, 0, NAN]),
        (["None", "Na", "NA", "-"], [2, 1, NAN, 0]),
        (["1 Feb 2024", "February 2, 2024", "03-FEB-24", "2024/2/4"], [0, DAY, 2 * DAY, 3 * DAY]),
        (["Friday, March 15, 2024", "03/16/2024 00:00:00.000"], [0, DAY]),
        (["2024-03-15 00:00:00 UTC", "2024-03-15 01:00:00 UTC"], [0, 3600]),
        (["01.02.2024", "02.02.2024 06:00"], [0, 1.25 * DAY]),
        (["1/13/2024 12:00 AM", "1/13/2024 1:00:30 pm"], [0, 13 * 3600 + 30]),
        (["2024-01-01T01:00+01:00", "2024-01-01T01:00Z"], [0, 3600]),
        (["9:30", "10:00:05", "1 days 00:00:00"], [34200, 36005, DAY]),
        (['"two\nlines"', '"a ""b"""'], [1, 0]),
    ],
)
def test_spellings(save, cells, expected):
    X = read_training(save(column_file(cells)), "price", ReadOptions()).X
    assert_array_equal(codes(X)[:, 0], expected)


@pytest.mark.parametrize(
    ("cells", "message", "option", "expected"),
    [
        (["1,234", "5"], "line 2.*'1,234'.*--decimal", {"decimal": "comma"}, [1.234, 5]),
        (["5", "1.234"], "line 3.*'1.234'.*--decimal", {"decimal": "comma"}, [5, 1234]),
        (["1/1/24", "1/2/24"], "'1/2/24'.*--date-order", {"date_order": "mdy"}, [0, DAY]),
        (["1", "oops", "3"], "line 3: column 'x'.*--missing", {"missing": ["oops"]}, [1, NAN, 3]),
        (["1", "#DIV/0!"], "not a number", {"missing": ["#DIV/0!", "-9"]}, [1, NAN]),
        (["-9.0", "2", "inf"], "line 4.*'inf'", {"missing": ["inf", "-9"]}, [NAN, 2, NAN]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, cells, message, option, expected):
    path = save(column_file(cells, ";"))
    with pytest.raises(ValueError, match=message):
        read_training(path, "price", ReadOptions())
    X = read_training(path, "price", ReadOptions(**option)).X
    assert_array_equal(codes(X)[:, 0], expected)


def test_other_columns_settle_an_ambiguity(save):
    path = save("a;b;c;d;price\n1.234;0,5;1/2/24;1/13/24;1\n5;1;1/3/24;1/13/24;2\n")
    X = read_training(path, "price", ReadOptions()).X
    assert_array_equal(codes(X[["a", "c"]]), [[1234, 0], [5, DAY]])
    # An identifier may only look like a number or a date.
    for unused, option in (("b", "--decimal"), ("d", "--date-order")):
        with pytest.raises(ValueError, match=option):
            read_training(path, "price", ReadOptions(), ids=[unused])


def test_a_comma_in_a_comma_separated_file_groups_thousands(save):
    with pytest.warns(PASRWarning, match="--decimal comma"):
        X = read_training(save(column_file(['"1,234"', "5"], ",")), "price", ReadOptions()).X
    assert list(X["x"]) == [1234, 5]


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("北京", "gbk")])
def test_other_code_pages_need_their_name(save, word, encoding):
    path = save(column_file([word, "b"]).encode(encoding))
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        read_training(path, "price", ReadOptions())
    assert read_training(path, "price", ReadOptions(encoding=encoding)).X["x"].iloc[0] == word


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,price\n", "no rows"),
        ("1,2\n3,4\n", "line 1 holds numbers"),
        ("x,cost\n1,2\n", "no column 'price'.*'x', 'cost'"),
        ("x,x,price\n1,2,3\n", "2 columns named 'x'"),
        ("price\n1\n2\n", "no column to predict"),
        ("x,price\n1,\n", "has no values"),
        ("x,price\n1,2024-01-01\n", "numbers or class labels"),
        ("x,price\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("x,y,price\n1,2,3\n4,5", "line 3 has 2 cells"),
        ('x,price\na,1\n"b,2\nc,3\n', "line 3 has a quotation mark"),
        ("x,price\n1,2\n3,four\n5,6\n", "line 3: column 'price' has 'four'"),
        (column_file(["kg", "1", "2"]), "line 2: column 'x' has 'kg'"),
        (column_file(["1.5", "2.5", "3,5"]), "line 4: column 'x' has '3,5'"),
        (column_file(["1 kg", "2 kg", "3 kg", "9 g"]), "line 5.*amounts in kg.*--categorical 'x'"),
        (column_file(["1k", "2k", "3k", "900"]), "'900', among amounts in k"),
        (column_file(["1", "2", "3O"]), "'3O', among plain numbers"),
        (column_file(["USD 1", "USD 2", "3 EUR"]), "'3 EUR'.*one currency"),
        (column_file(["2024-01", "2024-02", "2024-13"]), "'2024-13', which is not a date"),
        (column_file(["$1", "€2"]), "one currency"),
        (column_file(["2024-01-01", "2024-02-30"]), "'2024-02-30', which is not a date"),
        (column_file(["13/01/2024", "14/01/2024", "01/15/2024"]), "line 4.*not a date"),
        (b"PK\x03\x04rest", "not an .xlsx workbook"),
        (b"\xd0\xcf\x11\xe0rest", "Save it as .xlsx"),
        ('{"x": 1, "price": 2}\n{"x": 1,}', "line 2 is not valid JSON"),
        ("[]", "holds no table"),
        ('{"x": [1], "price": [1, 2]}', "holds no table"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02", "not a CSV"),
        (b"PAR1\x00\x15", "damaged or incomplete Parquet"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_bad_files_are_refused(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_training(save(content), "price", ReadOptions())


def test_tsv_without_quoting_loses_no_rows(save):
    with pytest.warns(PASRWarning, match="unpaired"):
        X = read_training(save(column_file(['"open', "b", "c"])), "price", ReadOptions()).X
    assert list(X["x"]) == ['"open', "b", "c"]


def test_header_line_and_delimiter_can_be_given(save):
    path = save("x:price\nx:price\n1:2\n3:4\n")
    X = read_training(path, "price", ReadOptions(delimiter=":", header_line=2)).X
    assert list(X["x"]) == [1, 3]


def test_rows_beyond_one_batch_keep_their_line_numbers(save):
    with pytest.raises(ValueError, match="line 25002: column 'x' has 'oops'"):
        read_training(save(column_file([*range(25_000), "oops"])), "price", ReadOptions())


@pytest.mark.parametrize(
    ("cells", "asked", "task", "y"),
    [
        ("1 2 3", None, "regression", [1.0, 2.0, 3.0]),
        ("0 1 1.0", None, "classification", [0, 1, 1]),
        ("0 1", "regression", "regression", [0.0, 1.0]),
        ("10 2 3", "classification", "classification", [10, 2, 3]),
        ("01 02 03", "classification", "classification", ["01", "02", "03"]),
        ("0.5 1.50", None, "classification", ["0.5", "1.50"]),
        ("TRUE false true", None, "classification", ["TRUE", "false", "TRUE"]),
        ("none mild -", None, "classification", ["none", "mild", "-"]),
    ],
)
def test_the_task_and_labels_follow_the_target(save, cells, asked, task, y):
    path = save("x,y\n" + "".join(f"1,{cell}\n" for cell in cells.split()))
    training = read_training(path, "y", ReadOptions(), task=asked)
    assert training.task == task
    assert list(map(repr, training.y.tolist())) == list(map(repr, y))


def test_a_query_is_typed_by_the_training_columns(save):
    train = save("zip,size,y\n007,1.5,1\nA1,2.5,2\n010,3,3\nNA,4,4\n")
    encoder = TableEncoder.fit(read_training(train, "y", ReadOptions(), categorical=["zip"]).X)
    query = save(" SIZE ,note,Zip,id\n1,x,7,001\n,y,010,NA\n2,z,NA,1e5\n3,w,n/a,\n")
    found = read_query(query, encoder, ReadOptions(), ["id"])
    X, ids = found.X, found.ids
    assert_array_equal(encoder.transform(X), [[0, 1], [1, NAN], [3, 2], [NAN, 3]])
    assert list(ids["id"]) == ["001", "NA", "1e5", ""]
    with pytest.raises(ValueError, match="line 2: column 'size' has 'big'"):
        read_query(save("zip,size\nA1,big\n"), encoder, ReadOptions())
    with pytest.raises(ValueError, match="no column 'size'"):
        read_query(save("zip\nA1\n"), encoder, ReadOptions())


def test_a_query_of_one_column_with_decimal_commas(save):
    X = read_query(
        save("x\n1,5\n2,5\n"), TableEncoder.fit(pd.DataFrame({"x": [1]})), ReadOptions()
    ).X
    assert list(X["x"]) == [1.5, 2.5]


def test_a_model_without_names_takes_columns_in_order(save):
    encoder = TableEncoder.fit([[1, 2]])
    X = read_query(save("b,id,a\n3,k,4\n"), encoder, ReadOptions(), ["id"]).X
    assert_array_equal(encoder.transform(X), [[3, 4]])
    with pytest.raises(ValueError, match="exactly its 2 columns"):
        read_query(save("b,id,a\n3,k,4\n"), encoder, ReadOptions())


def test_parquet_keeps_its_types(tmp_path):
    path = tmp_path / "table.parquet"
    pl.DataFrame(
        {
            "town": ["Köln", "Bern", "Köln"],
            "area": [Decimal("1234.50"), Decimal("0.25"), None],
            "sold": [dt.date(2024, 1, 31), dt.date(2024, 2, 1), None],
            "size": pl.Series(["small", "large", None], dtype=pl.Enum(["small", "large"])),
            "new": [True, None, False],
            "id": [2**62 + 1, None, 3],
            "price": [10, 20, 35],
        }
    ).write_parquet(path)
    training = read_training(str(path), "price", ReadOptions(), ids=["id"])
    expected = np.column_stack([CODES, [0, 1, NAN], [1, NAN, 0]])
    encoder = TableEncoder.fit(training.X)
    found = read_query(str(path), encoder, ReadOptions(), ["id"])
    X, ids = found.X, found.ids
    assert_array_equal(encoder.transform(training.X), expected)
    assert_array_equal(encoder.transform(X), expected)
    assert ids["id"].iloc[0] == 2**62 + 1


@pytest.mark.parametrize(
    ("y", "task"),
    [
        ([True, False, True], "classification"),
        (pd.Categorical(["b", "a", "b"]), "classification"),
        ([0, 1, 1], "classification"),
        ([Decimal("0.5"), Decimal("1.5"), Decimal("2.5")], "regression"),
    ],
)
def test_parquet_targets_come_back_as_given(tmp_path, y, task):
    path = tmp_path / "table.parquet"
    pd.DataFrame({"x": [1, 2, 3], "y": y}).to_parquet(path)
    training = read_training(str(path), "y", ReadOptions())
    assert (training.task, training.y.tolist()) == (task, list(y))


@pytest.mark.parametrize("retyped", ["Male", "male.", "\uff4d\uff41\uff4c\uff45"])
def test_near_duplicate_categories_are_pointed_out(tmp_path, retyped):
    path = tmp_path / "table.csv"
    path.write_text(f"sex,y\nmale,1.5\n{retyped},2.5\nfemale,4\n", encoding="utf-8")
    with pytest.warns(PASRWarning, match="'sex' has values that differ only in case or form"):
        assert read_training(str(path), "y", ReadOptions()).X["sex"].nunique() == 3
