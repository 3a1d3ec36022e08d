import numpy as np
import pandas as pd
import pytest
from creep_compliance import read_modulus
from measurements import UnusableFile
from reproduction_number import read_cases

MODULUS = "t,E\ns, MPa\n0.5,9.5\n1,8\n2e1,7\n300,6\n"
CASES = "Date,Cases\n" + "".join(f"2020-03-{day:02},{day + 10}\n" for day in range(1, 31))


def written(folder, content):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        MODULUS,
        MODULUS.replace(" MPa", '"M\nPa"'),
        MODULUS.split("MPa\n")[1].encode("utf-8-sig"),
        MODULUS.replace(",", "\t"),
        MODULUS.replace(",", "  "),
        MODULUS.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        ("Prüfung, µs\n\n" + MODULUS.replace("\n", ",\n") + ",,\n").encode("cp1252"),
        MODULUS.replace("1,8", ' "1", "8"\n'),
        "sample,Modulus (MPa),Temp,Time (s)\nA,9.5,20,0.5\nA,8,20,1\nA,7,20,2e1\nA,6,20,300\n",
        "E,t\n9.5,0.5\n8,1\n7,20\n6,300\n",
    ],
)
def test_the_same_table_in_other_forms(tmp_path, content):
    times, moduli = read_modulus(written(tmp_path, content))
    np.testing.assert_array_equal([times, moduli], [[0.5, 1, 20, 300], [9.5, 8, 7, 6]])


@pytest.mark.parametrize(
    ("read", "content", "words"),
    [
        (read_modulus, "", "no line has two numbers"),
        (read_modulus, b"PK\x03\x04\0\0", "not a text file"),
        (read_modulus, MODULUS.encode("utf-16"), "UTF-16.*Save it as CSV UTF-8"),
        (read_modulus, MODULUS.replace("1,8", "1,"), "line 4 has ''"),
        (read_modulus, MODULUS.replace("0.5,", "n/a,"), "line 3"),
        (read_modulus, MODULUS.replace("0.5,", ","), "line 3 is half data"),
        (read_modulus, MODULUS.replace("1,8", "1,-8"), "line 4.*positive"),
        (read_modulus, MODULUS.replace("2e1", "1"), "line 5.*rising"),
        (read_modulus, "1,2,3\n" * 5, "which column holds the time.*--columns"),
        (read_modulus, "t;E;G\n" + "1;2;3\n" * 5, "which column holds the modulus"),
        (read_modulus, "t;E\n1;1,714\n2;900\n", "line 2.*decimal, or for thousands"),
        (read_modulus, MODULUS.replace("1,8", "1,8,3"), "rows differ"),
        (read_modulus, "1,2\n2,1\n", "at least 4"),
        (read_cases, CASES.replace("2020-03-04", "04/03/2020"), "line 5.*YYYY-MM-DD"),
        (read_cases, CASES.replace("2020-03-04,14\n", ""), "line 5.*each day once"),
        (read_cases, CASES.replace(",14", ",1.000"), "line 5.*not a count"),
        (read_cases, CASES[:151], "four weeks"),
    ],
)
def test_an_unusable_file_is_explained(tmp_path, read, content, words):
    with pytest.raises(UnusableFile, match=words):
        read(written(tmp_path, content))


@pytest.mark.parametrize(
    "date", ["%d.%m.%Y", "%-m/%-d/%Y", "%d/%m/%y", "%-d %b %Y", '"%b %-d, %Y"']
)
@pytest.mark.parametrize("count", ["{}", '"{:,}"', "{:.4e}", "{:_}"])
def test_dates_and_counts_in_other_spellings(tmp_path, date, count):
    days, counts = pd.date_range("2020-02-09", periods=30), 97 * np.arange(1, 31)
    cells = [count.format(x).replace("_", ".") for x in counts]
    lines = [f"CH,{cell},{day.strftime(date)},7\n" for day, cell in zip(days, cells, strict=True)]
    dates, cases = read_cases(
        written(tmp_path, "Country,Cases,Date,Total cases\n" + "".join(lines))
    )
    assert np.array_equal(dates, days) and np.array_equal(cases, counts)


@pytest.mark.parametrize("columns", [["3", "1"], ["c", "A"]])
def test_columns_can_be_chosen(tmp_path, columns):
    path = written(tmp_path, "a,b,c\n9,0,1\n8,0,2\n7,0,3\n6,0,4\n")
    np.testing.assert_array_equal(read_modulus(path, columns), [[1, 2, 3, 4], [9, 8, 7, 6]])


def test_a_missing_file(tmp_path):
    with pytest.raises(UnusableFile, match="Check the path"):
        read_cases(tmp_path / "absent.csv")
