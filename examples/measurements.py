"""Reads two columns of a CSV file, and says what is wrong with one that cannot be used."""

import argparse
import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jax_galerkin as jg

# A cell that is a number or a date, however it is spelled.
VALUE = re.compile(r"[-+.]?\d[\d\s.,'’/:eETZ+-]*|(\d+[ -])?[A-Za-z]{3,9}\.?[ -](\d\d?, )?\d{2,4}")
GROUPED = r"[1-9]\d{0,2}(\%s\d{3})+"
SEPARATORS = ";\t|, "  # a comma may be a decimal mark, so it counts only without those before it
DATE_FORMATS = [
    f"{start} {year}"
    for year in ("%Y", "%y")
    for start in ("%d %m", "%m %d", "%d %b", "%d %B", "%b %d", "%B %d")
] + ["%Y %m %d", "%Y%m%d"]


class UnusableFile(ValueError):
    """The text says what is wrong with a file, and what to change."""


def read_columns(path, wanted, chosen=None):
    """Two columns of text, indexed by line number.

    `wanted` maps what each holds to a pattern for its header. `chosen` names or numbers them.
    """
    rows = _rows(path)
    values = {line: sum(bool(VALUE.fullmatch(cell)) for cell in row) for line, row in rows.items()}
    first = next((line for line, count in values.items() if count > 1), None)
    if first is None:
        raise UnusableFile(f"no line has two numbers or dates. It needs {' and '.join(wanted)}.")
    above = [row for line, row in rows.items() if line < first and sum(map(bool, row)) > 1]
    if values.get(first - 1) and len(rows[first - 1]) > 1:
        raise UnusableFile(f"line {first - 1} is half data: {rows[first - 1]}. Mend or delete it.")

    data, longest = {k: row for k, row in rows.items() if k >= first}, max(map(len, rows.values()))
    table = pd.DataFrame([row + [""] * (longest - len(row)) for row in data.values()], list(data))
    width = max(map(len, [*above, rows[first]]))
    spilled = (table.iloc[:, width:] != "").any(axis=1)
    require(~spilled, table[0], "and more cells than the first: the rows differ. Quote any comma.")
    table = table.loc[:, (table != "").any(axis=0)]
    headers = {i: [row[i].lower() for row in above if i < len(row)] for i in table}
    return [table[i] for i in _choose(headers, wanted, chosen)]


def _rows(path):
    """The rows that are not empty, by line number."""
    try:  # headers are matched in ASCII, so their code page does not matter
        text = Path(path).read_text("utf-8-sig", errors="replace")
    except OSError as error:
        raise UnusableFile(f"it cannot be read ({error.strerror}). Check the path.") from error
    if "\0" in text:
        raise UnusableFile(
            "it is not a text file in UTF-8, but may be UTF-16 or a workbook. Save it as CSV UTF-8."
        )
    reader = csv.reader(io.StringIO(text), delimiter=_separator(text), skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().replace("−", "-") for cell in row]) for row in reader]
    return {line: row for line, row in rows if any(row)}


def _separator(text):
    """That of the middle line with digits, which lies clear of any titles and totals."""
    lines = [line.strip() for line in text.splitlines() if re.search(r"\d", line)]
    sniffer = csv.Sniffer()
    sniffer.preferred = SEPARATORS
    try:
        return sniffer.sniff(lines[len(lines) // 2], SEPARATORS).delimiter
    except (csv.Error, IndexError) as error:
        raise UnusableFile(
            "no line has two numbers or dates. Separate them by commas, semicolons, tabs or spaces."
        ) from error


def _choose(headers, wanted, chosen):
    def matching(pattern):
        for match in (re.fullmatch, re.search):
            if found := [
                i for i, cells in headers.items() if any(match(pattern, x) for x in cells)
            ]:
                return found
        return []

    def named(name):
        return (
            [i for i in headers if i + 1 == int(name)]
            if name.isdigit()
            else matching(re.escape(name.lower()))
        )

    found = list(map(named, chosen)) if chosen else list(map(matching, wanted.values()))
    if len(headers) == 2 and not chosen:
        # With only two columns, one name settles both, and without any they are in order.
        swapped = found[0] == list(headers)[1:] or (
            len(found[0]) != 1 and found[1] == list(headers)[:1]
        )
        return list(headers)[:: -1 if swapped else 1]
    for meaning, columns in zip(wanted, found, strict=True):
        if len(columns) != 1 or found[0] == found[1]:
            names = ", ".join(
                f"{i + 1}: {' '.join(cells) or 'no header'}" for i, cells in headers.items()
            )
            raise UnusableFile(
                f"it is not clear which column holds {meaning}. It has {names}. Name or number the "
                f"two, {' and then '.join(wanted)}, with --columns."
            )
    return [columns[0] for columns in found]


def numbers(column, whole=False):
    """The values of a column, with one decimal mark and one thousands separator throughout."""
    cells = column.str.replace(r"(?<=\d)[\s'’�](?=\d{3})", "", regex=True)
    readings = []
    for thousands, decimal in (",.", ".,"):
        sound = cells.str.fullmatch(
            rf"[-+]?({GROUPED % thousands}|\d*)(\{decimal}\d*)?([eE][-+]?\d+)?"
        )
        plain = cells.str.replace(thousands, "").str.replace(decimal, ".")
        values = pd.to_numeric(plain.where(sound), errors="coerce").to_numpy(float)
        readings.append(np.where((values == np.round(values)) | (not whole), values, np.nan))
    readings.sort(key=lambda values: np.isnan(values).sum())
    kind = "a count" if whole else "a number"
    require(np.isfinite(readings[0]), column, f"which is not {kind}. Mend or delete it.")
    # Without a comma anywhere, a point in a measurement is a decimal point.
    if np.isfinite(readings[1]).all() and (whole or cells.str.contains(",").any()):
        complaint = (
            f"which is not {kind} of one meaning: its mark may be decimal, or for thousands."
        )
        require(readings[0] == readings[1], column, f"{complaint} Leave thousands separators out.")
    return readings[0]


def consecutive_days(column):
    """Dates in any common format. That they follow each other tells the day from the month."""
    cells = column.str.replace(r"[T ]\d+:.*", "", regex=True).str.replace(
        r"[-./, ]+", " ", regex=True
    )
    readings = [pd.to_datetime(cells, format=each, errors="coerce") for each in DATE_FORMATS]
    follows = [dates.diff() == pd.Timedelta(days=1) for dates in readings]
    best = np.argmax([(x.sum() + y.notna().mean()) for x, y in zip(follows, readings, strict=True)])
    require(
        readings[best].notna(), column, "which is not a date like the others. Write YYYY-MM-DD."
    )
    require(
        follows[best][1:],
        column[1:],
        "not the day after the line before. Give each day once, in order.",
    )
    return readings[best].to_numpy()


def require(sound, column, complaint):
    """Name the first line of `column` that is not `sound`."""
    if not np.all(sound):
        line = column.index[np.argmin(sound)]
        raise UnusableFile(f"line {line} has {column[line]!r}, {complaint}")


def run_on_file(main, description):
    """Call `main` with the path and the columns on the command line, or with None."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", nargs="?", help="a CSV file; without one, generated data")
    parser.add_argument("--columns", nargs=2, help="the two to use, by header or by number from 1")
    options = parser.parse_args()
    try:
        main(options.path, options.columns)
    except (UnusableFile, jg.SolveError) as error:
        sys.exit(f"Cannot use {options.path}: {error}")
