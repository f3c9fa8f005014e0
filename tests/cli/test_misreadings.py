"""Files that could be misread without any error."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gpu_pasr import PASRWarning
from gpu_pasr._tables.encoder import TableEncoder
from gpu_pasr.cli import main
from gpu_pasr.cli.reading.frames import read_query, read_training
from gpu_pasr.cli.reading.table import Dialect, ReadOptions

pytestmark = pytest.mark.filterwarnings("error")
GERMAN = "income\tz\ty\n8.500\t1,25\t1\n900\t0,5\t2\n"
ROWS = "".join(
    f"{kind},{row},{row % 3},{2 * row}\n" for row, kind in enumerate(["old", "new"] * 10, 1)
)


@pytest.fixture
def save(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return save


@pytest.fixture
def train(save):
    return lambda text, **options: read_training(save(text), "y", ReadOptions(**options))


@pytest.fixture
def query(save):
    def query(training, text):
        encoder = TableEncoder.fit(training.X)
        return read_query(save(text), encoder, ReadOptions(), training=training.dialect).X

    return query


def test_a_query_is_read_as_the_training_file_was(train, query):
    with pytest.warns(PASRWarning, match="as in training"):
        assert query(train(GERMAN), "income\tz\n8.500\t1\n").income.item() == 8500
    with pytest.warns(PASRWarning, match="--date-order mdy"):
        assert query(train("d,y\n1/13/24,1\n1/2/24,2\n"), "d\n2/11/24\n").d.item()[:7] == "2024-02"


def test_a_query_in_another_dialect_is_not(train, query):
    assert query(train(GERMAN), "income,z\n8.500,1\n").income.item() == 8.5
    assert query(train(GERMAN), "income\tz\n8.500\t0.5\n").income.item() == 8.5
    with pytest.raises(ValueError, match="--decimal"):
        query(train(GERMAN), "income|z\n8.500|1\n")


def test_an_unused_column_can_raise_a_doubt_but_not_settle_one(train, query):
    training = train("a,y\n1,1\n2,2\n")
    with pytest.warns(PASRWarning, match="group thousands"):
        assert query(training, 'a,visits\n"8,500","1,2"\n').a.item() == 8500
    with pytest.raises(ValueError, match="--decimal"):
        query(training, "a\tvisits\n8.500\t1,2\n")


def test_a_saved_model_remembers_the_reading_options(save, tmp_path, capfd):
    rows = "".join(f"{-999 if row < 9 else 1000 + row};{row}\n" for row in range(60))
    fit = [save("x;y\n" + rows), "--target", "y", "--missing=-999", "--decimal", "comma"]
    fit += ["--trees", "20", "--replicates", "4"]
    ask, model = ["--query", save("x\n-999\n1.050\n", "query.csv")], str(tmp_path / "model")
    assert main(["predict", *fit, *ask]) == 0
    one_step = capfd.readouterr().out
    assert main(["fit", *fit, "--save", model]) == main(["predict", "--model", model, *ask]) == 0
    assert capfd.readouterr().out == one_step
    np.testing.assert_allclose(pd.read_csv(io.StringIO(one_step)).prediction, [4, 50], atol=3)


@pytest.mark.parametrize(
    "last", [",210,21,420", "Total (20),210,,420", "Total,NA,21,420", "Average,10.5,1.05,21"]
)
def test_a_row_of_sums_is_found_whatever_its_label(train, last):
    with pytest.warns(PASRWarning, match="line 22 is a row of totals"):
        assert len(train(f"kind,x,z,y\n{ROWS}{last}\n").y) == 20


@pytest.mark.parametrize("last", [",999,21,7", "Average,3,1,21", "old,210,21,5"])
def test_an_extreme_row_is_no_total(train, last):
    assert len(train(f"kind,x,z,y\n{ROWS}{last}\n").y) == 21


def test_a_category_named_total_is_kept(train, query):
    training = train("op,y\nTotal,1\nPartial,2\nTotal,3\n")
    assert list(query(training, "op\nPartial\nPartial\nTotal\n").op) == ["Partial"] * 2 + ["Total"]


def test_ditto_marks_do_not_swallow_rows_unnoticed(train):
    text = 'y,note\n1,"\n2,x\n3,"\n4,x\n5,z\n'
    with pytest.warns(PASRWarning, match="unpaired quotation"):
        assert list(train(text.replace(",", "\t")).y) == [1, 2, 3, 4, 5]
    with pytest.warns(PASRWarning, match="line 2.*several rows"):
        train(text)


def test_doubtful_dates(train):
    with pytest.warns(PASRWarning, match="'15-Mar-67', whose year was taken as 2067"):
        train("d,y\n15-Mar-70,1\n15-Mar-67,2\n")
    dates = train("d,y\n02.11.2024,1\n02.14.2024,2\n", date_order="mdy").X.d
    assert [date[:10] for date in dates] == ["2024-02-11", "2024-02-14"]


def test_percent_signs_must_be_consistent(train, query):
    with pytest.raises(ValueError, match="'50', among percentages"):
        train("x,y\n10%,1\n50,2\n")
    with pytest.warns(PASRWarning, match="in training it had % signs"):
        query(train("x,y\n10%,1\n0,2\n"), "x\n10\n")


def test_a_cells_value_is_not_taken_for_a_header(save):
    with pytest.raises(ValueError, match=r"no column 'old'.*'kind'"):
        read_training(save(f"kind,x,z,y\n{ROWS}"), "old", ReadOptions())


def test_a_row_named_total_is_kept(train, save):
    training = train(f"kind,x,z,y\n{ROWS}")
    text = "firm,kind,x,z\n" + "".join(f"F{row},,{row},1\n" for row in range(1, 21))
    for last, ids in ("Total,,3,1", ["firm"]), ("Total,,210,20", ["firm"]), ("Total,,3,", []):
        found = read_query(save(text + last), TableEncoder.fit(training.X), ReadOptions(), ids)
        assert len(found.X) == 21
    path = save("firm,x,y\nShell,1,2\nEni,2,3\nTotal,2,4\n")
    assert list(read_training(path, "y", ReadOptions(), ids=["firm"]).y) == [2, 3, 4]


def test_a_querys_row_of_sums_is_skipped(train, query):
    with pytest.warns(PASRWarning, match="row of totals"):
        assert len(query(train(f"kind,x,z,y\n{ROWS}"), f"kind,x,z,y\n{ROWS}Total,210,21,420")) == 20


def test_a_query_is_held_to_trainings_units(train, query):
    dollars, kilos = train("x,y\nUSD 1,1\nUSD 2,2\n"), train("x,y\n1 kg,1\n2 kg,2\n3 kg,3\n")
    assert query(dollars, "x\n5\n").x.item() == query(kilos, "x\n5kg\n").x.item() == 5
    for training, cell in (dollars, "EUR 5"), (kilos, "5 lb"), (train("x,y\n1,1\n2,2\n"), "5k"):
        with pytest.raises(ValueError, match=f"'{cell}', but in training it had"):
            query(training, f"x\n{cell}\n")
    with pytest.warns(PASRWarning, match="amounts in kg"):
        query(kilos, "x\n5000\n")


def test_the_first_releases_percent_signs_are_remembered():
    model = SimpleNamespace(file_dialect_={"has_percent_signs": {"a": True, "b": False}})
    assert Dialect.of(model).units == {"a": "%", "b": ""}


def test_serial_dates_are_blamed_on_the_file_that_has_them(train, query):
    with pytest.raises(ValueError, match="training has numbers where the query has dates"):
        query(train("d,y\n45200,1\n45201,2\n"), "d\n2023-10-01\n")
    with pytest.raises(ValueError, match="the query has numbers where training has dates"):
        query(train("d,y\n2023-10-01,1\n2023-10-02,2\n"), "d\n45200\n")


def test_a_target_with_nearly_a_class_a_row_needs_asking_for(save):
    path = save("x,y\n" + "".join(f"{row},about {row % 25}\n" for row in range(30)))
    with pytest.raises(ValueError, match="25 classes in 30 rows, such as 'about 0'"):
        read_training(path, "y", ReadOptions())
    with pytest.warns(PASRWarning, match="25 classes"):
        assert read_training(path, "y", ReadOptions(), task="classification").y.nunique() == 25


def test_events_are_never_guessed(save):
    def events(cells, given):
        rows = "".join(f"{row},{cell},{row}\n" for row, cell in enumerate(cells))
        path, roles = save("x,e,y\n" + rows), {"event": given}
        return list(read_training(path, "y", ReadOptions(), roles=roles).extras["event"])

    assert events(["1", "0.0", "TRUE", "No"], "e") == [1, 0, 1, 0]
    assert (
        events(["1", "2", "2.0"], "e=2") == events(["alive", "dead", "Dead"], "e=dead") == [0, 1, 1]
    )
    with pytest.warns(PASRWarning, match="1 of 3 rows have no 'e'"):
        assert events(["1", "", "0"], "e") == [1, 0]
    for given, message in ("e", "--event 'e=2'"), ("e=3", "has no '3'"), ("y", "one column"):
        with pytest.raises(ValueError, match=message):
            events(["1", "2", "1"], given)
