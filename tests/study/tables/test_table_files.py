"""A file gives the same values as the clean table, however it was saved; or else a clear error."""

import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from skbv import BaselineFD
from skbv.exceptions import SkbvWarning
from skbv.study.tables import files

CLEAN = "id,value\n0,150.0\n1,-2.5\n2,1234.5\n3,0.125\n"
VALUES = [150.0, -2.5, 1234.5, 0.125]


def told(content, x=1.0, **options):
    study = BaselineFD(None, d=1, budget=4, random_state=0).study(x)
    study.tell(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)
    return study.evaluations()


def column(cells, separator=";"):
    return f"id{separator}value\n" + "".join(f"{i}{separator}{c}\n" for i, c in enumerate(cells))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(",", separator) for separator in (";", "\t", " ", "   ", " | ", ", ")),
        *(CLEAN.replace(",", separator).replace(".", ",") for separator in ";\t "),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,\n")),
        CLEAN.upper(),
        "Results for x, run 3 of 12\nSeed,42\n\n" + CLEAN,
        "Value of the id and seed test\n" + CLEAN.replace(",", "  ") + "-- end --\n",
        "Results\n,value\n3,0.125\n0,150\n1,-2.5\n2,1234.5\n",
        '"value" "host"\n"3" 0.125 a\n"0" 150 a\n"1" -2.5 b\n"2" 1234.5 b\n',  # as R writes it
        "Run 3 of 12\n" + CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# " + CLEAN.replace(",", " ") + "#0 99\n",
        "```\n" + CLEAN + "```\n",
        CLEAN.replace("value\n", "value\n-,kg\n"),
        CLEAN.replace("2,1234", "id,value\n2,1234"),
        'id,host,value\n0,"a, b",150\n1,"two\nlines",-2.5\n2,node 7,1234.5\n3,,.125',
        '"id" "value"\n"0" 150\n"1" -2.5\n"2" 1234.5\n"3" 0.125\n',
        column(["1.5D+02", "-.25d1", "0.12345E+04", "0.125+000"], " "),
        column(["150", "\N{MINUS SIGN}2,5", "1.234,5", "0,125"]),
        column(["150", "-2,5", "1\N{NO-BREAK SPACE}234,5", "1,25E-01"]),
        column(["150", "-2.5", '"1,234.5"', "0.125"], ","),
    ],
)
def test_text_as_people_save_it(content):
    assert told(content)["value"].tolist() == VALUES


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, width=32), min_size=3, max_size=3),
    st.sampled_from(["{!r}", "{:.17e}", "{:,}"]),
    st.sampled_from([";", "\t", " "]),
    st.booleans(),
)
def test_any_number_survives_in_either_convention(numbers, form, separator, has_commas):
    numbers = [*numbers, 1234567.5]
    cells = [form.format(number) for number in numbers]
    cells = [cell.translate(str.maketrans(".,", ",.")) if has_commas else cell for cell in cells]
    assert told(column(cells, separator))["value"].tolist() == numbers


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("separator", ";\t")
def test_a_mark_that_may_separate_thousands_is_never_guessed(mark, separator):
    content = column(["987", f"6{mark}123"], separator)
    with pytest.raises(ValueError, match=r"Line 3 .*could be 6.123 or 6123.*decimal="):
        told(content)
    assert told(content, decimal=mark)["value"].tolist() == [987, 6.123]
    assert told(content, decimal={".": ",", ",": "."}[mark])["value"].tolist() == [987, 6123]
    assert told(content + f"2{separator}0{mark}5")["value"].tolist() == [987, 6.123, 0.5]


def test_other_columns_may_show_a_decimal_mark_but_not_thousands():
    assert told("id;time;value\n0;0,5;6,123\n")["value"].item() == 6.123
    assert told("id;time;value\n0;1.000,5;6.123\n")["value"].item() == 6123
    assert told("id;value\n0;3 001,665\n")["value"].item() == 3001.665
    assert told("id,value\n0,6.123\n")["value"].item() == 6.123
    for content in ("id;time;value\n0;0,5;6.123\n", 'id,value\n0,2.5\n1,"6,123"\n'):
        with pytest.raises(ValueError, match="could be"):
            told(content)


@pytest.mark.parametrize(
    ("label", "page"),
    [("débit", "cp1252"), ("průtok", "cp1250"), ("цена", "cp1251"), ("速度", "cp932")],
)
def test_an_input_is_known_again_in_any_code_page(label, page):
    asked = BaselineFD(None, d=1, budget=4, random_state=0).study({label: 1}).ask()
    content = asked.sort_index().assign(cost=VALUES).to_csv().encode(page)
    assert told(content, {label: 1})["value"].tolist() == VALUES


def test_outputs_keep_their_accents():
    content = "id;coût;durée\n0;1;2\n"
    for data, encoding in [("utf-8", None), ("utf-16", None), ("cp850", "cp850")]:
        assert list(told(content.encode(data), encoding=encoding))[2:] == ["coût", "durée"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nid,value\n0,1\n\n1,about 2\n", r"Line 6 of .*out.csv' \(id 1\) has 'about 2'"),
        ("id,value\n0,1\n1,2,5\n", "Line 3 .* has 3 cells"),
        ("id time value\n0 5 1\n1 2\n", "Line 3 .* has 2 cells"),
        ("id;value\n0;1.5\n1;2,5\n", "Line 3 .*'2,5'"),
        ("id value\n0 1.5\n1 ******\n", r"Line 3 .*'\*+'"),
        ("id,value\n0,1\n1,#DIV/0!\n", "Line 3 .*on_failure='skip'"),
        ("id,value\n0,1\nTotal,1\n", r"Line 3 .*\(id Total\)"),
        ("0,1\n1,2\nid,value\n", "Line 1 .*above the header"),
        ("0,1.5\n1,2.5\n", "no header"),
        ("", "is empty"),
        ("id,value\n", "a header but no rows"),
        ("\x89PNG\r\n\x1a\n\0\0", "neither"),
        ("PK\x03\x04 cut off", "cannot be read as an Excel"),
    ],
)
def test_an_error_names_the_line_and_records_nothing(content, message, tmp_path):
    study = BaselineFD(None, d=1, budget=4).study(1.0)
    (tmp_path / "out.csv").write_bytes(content.encode("latin-1"))
    with pytest.raises(ValueError, match=message):
        study.tell(tmp_path / "out.csv")
    assert study.evaluations().empty


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def test_workbooks():
    rows = [["Results"], [], [None, "ID", "Value"], *([None, *row] for row in enumerate(VALUES))]
    points = [["id", "x"], [0, 1.5]]
    content = workbook(notes=[["Run by", "the night shift"]], points=points, results=rows)
    assert told(content)["value"].tolist() == VALUES
    twice = workbook(first=rows, second=[*rows[:4], [None, 1, "soon"]])
    with pytest.raises(ValueError, match="sheet="):
        told(twice)
    assert told(twice, sheet="first")["value"].tolist() == VALUES
    with pytest.raises(ValueError, match="Row 5 of the sheet 'second'"):
        told(twice, sheet="second")


def test_a_sheet_whose_outputs_are_numbered_beats_one_of_points():
    content = workbook(points=[["id", "x"], [0, 1.5]], results=[["id", 0, 1], [0, 2.5, 3.5]])
    assert told(content).iloc[0, -2:].tolist() == [2.5, 3.5]


def test_tables_past_the_limits_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="above the limit of 50,000,000"):
        BaselineFD(None, d=1, budget=4).study(1.0).tell(
            pd.DataFrame(np.broadcast_to(1.0, (10**7, 6)), copy=False)
        )
    monkeypatch.setattr(files, "MOST_FILE_CELLS", 6)
    with pytest.raises(ValueError, match=r"limit of 6 cells"):
        told(CLEAN)
    monkeypatch.setattr(files, "MOST_FILE_BYTES", 20)
    with pytest.raises(ValueError, match="larger than the limit"):
        told(CLEAN)


@pytest.mark.parametrize("form", ["{!r}", "{:.4f}", "{:.6e}", "{:g}", "{:.0f}"])
@pytest.mark.parametrize("tail", ["", ",done"])
def test_a_file_that_is_cut_off_gives_the_right_value_or_says_so(form, tail):
    numbers = [1534.2500123456789, 2871.0937512345677, 1900.1000198765432, 2468.1357924680136]
    whole = column([form.format(number) + tail for number in numbers], ",")
    whole = whole.replace("value", "value" + tail)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right = told(whole[:-1])["value"]  # a whole file needs no last line break
        for end in range(whole.rindex("\n3,") + 2, len(whole)):
            try:
                got = told(whole[:end], on_failure="skip")["value"]
            except (ValueError, SkbvWarning) as error:
                said = str(error)
                assert "Line 5" in said
            else:
                np.testing.assert_allclose(got, right, rtol=1e-4)


@pytest.mark.parametrize(
    "content",
    [
        'id,value,note\n0,1,ok\n1,2,"late\n2,3,ok\n3,4,ok\n',
        'id,value,note\n0,1,ok\n1,2,"late\n2,3,ok\n3,4,"fine"\n',
        'id,note,value\n0,ok,1\n1,"late,2\n2,"ok",3\n',
        'id,value\n0,1\n1,"2.5',
    ],
)
def test_an_unclosed_quote_is_named(content):
    with pytest.raises(ValueError, match=r"Line 3 .*never closed"):
        told(content)


def with_formulas(result):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "time", "cost"])
        for row in (1, 2):
            sheet.write_row(row, 0, [row, 1.5])
            sheet.write_formula(row, 2, "=B2*2", None, result)
    return buffer.getvalue()


def test_formulas_that_were_never_calculated_are_refused():
    rows = [["id", "time", "cost"], [0, 1.5, "=B2*2"]]
    for content in (with_formulas(0), workbook(a=rows), workbook(a=[rows[0], ["=1", "=2", "=3"]])):
        with pytest.raises(ValueError, match=r"Row 2 .*never calculated"):
            told(content, on_failure="skip")
    assert told(with_formulas(0), columns="time")["value"].tolist() == [1.5, 1.5]
    written = zipfile.ZipFile(io.BytesIO(with_formulas(0)))
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as as_excel_saves:
        for name in written.namelist():
            as_excel_saves.writestr(name, written.read(name).replace(b'fullCalcOnLoad="1"', b""))
    assert told(saved.getvalue())["cost"].tolist() == [0, 0]


@pytest.mark.parametrize(
    "cell",
    [
        *("£1,200.50", "-$3", "1.200,50 €", "USD 12.50", "R$ 5,10", "12.5 kg", "3 m/s2", "20°C"),
        *("[3.2]", "[1, 2]", "np.float64(3.2)", "tensor([3.2])", "<0.01", "3.2 ± 0.1", "12.5-"),
    ],
)
def test_an_output_in_any_dress_is_not_dropped(cell):
    content = f"id;time;cost\n0;1;{cell}\n1;2;n/a\n"
    with pytest.raises(ValueError, match=r"Line 2 .*under 'cost'.*columns="):
        told(content)
    assert told(content, columns="time")["value"].tolist() == [1, 2]


def test_notes_beside_an_output_are_passed_over():
    notes = "node 7;2024-01-05;12:30:05;2024-01-05T12:30:05Z;v1.2;10.0.0.7;out_3.log;5 Jan 2024"
    names = ";".join("abcdefgh")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert told(f"id;cost;{names}\n0;1;{notes}\n1;2;{notes}\n")["value"].tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"Line 2 .*'about 3.5' under 'cost'"):
        told("id;time;cost\n0;1;about 3.5\n1;2;about 4.5\n")


@pytest.mark.parametrize(
    "error", ["#N/D", "#¡DIV/0!", "#¿NOMBRE?", "#ДЕЛ/0!", "#NV", "#HIÁNYZIK", "#VÆRDI!", "Err:502"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_spreadsheets_errors_are_failures_in_any_language(error, encoding):
    for content in (f"id;value\n0;1\n1;{error}\n", f"value;id\n1;0\n#Note!\n{error};1\n"):
        got = told(content.encode(encoding), on_failure="skip")["value"]
        np.testing.assert_equal(got.tolist(), [1, np.nan])
