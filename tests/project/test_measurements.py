import numpy as np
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
        MODULUS.replace(",", "\t").encode("utf-16"),
        MODULUS.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        ("Prüfung, µs\n\n" + MODULUS.replace("\n", ",\n") + ",,\n").encode("cp1252"),
        MODULUS.replace("1,8", ' "1", "8"\n'),
    ],
)
def test_the_same_table_in_other_forms(tmp_path, content):
    times, moduli = read_modulus(written(tmp_path, content))
    np.testing.assert_array_equal([times, moduli], [[0.5, 1, 20, 300], [9.5, 8, 7, 6]])


@pytest.mark.parametrize(
    ("read", "content", "words"),
    [
        (read_modulus, "", "no line starts with a number"),
        (read_modulus, b"PK\x03\x04\0\0", "not a text file"),
        (read_modulus, MODULUS.replace("1,8", "1,"), "line 4 has ''"),
        (read_modulus, MODULUS.replace("0.5,", "n/a,"), "line 3"),
        (read_modulus, MODULUS.replace("1,8", "1,-8"), "line 4.*positive"),
        (read_modulus, MODULUS.replace("2e1", "1"), "line 5.*rising"),
        (read_modulus, MODULUS.replace("\n", ",1\n"), "two columns.*has 3"),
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


def test_a_missing_file(tmp_path):
    with pytest.raises(UnusableFile, match="Check the path"):
        read_cases(tmp_path / "absent.csv")
