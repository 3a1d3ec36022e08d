"""Reads two columns of a CSV file, and says what is wrong with one that cannot be used."""

import argparse
import codecs
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jax_galerkin as jg


class UnusableFile(ValueError):
    """The text says what is wrong with a file, and what to change."""


def read_columns(path, meaning):
    """Two columns of text, indexed by line number, without titles, names, units or empty rows."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise UnusableFile(f"it cannot be read ({error.strerror}). Check the path.") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only digits are used, so the code page of the header does not matter.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise UnusableFile("it is not a text file. Save it as CSV.")
    lines = text.splitlines()
    data = [i for i, line in enumerate(lines) if re.match(r"""[\s"',;|]*[-+.]?\d""", line)]
    if not data:
        raise UnusableFile(f"no line starts with a number. It needs two columns: {meaning}.")
    separator = next((mark for mark in ";\t|," if mark in lines[data[-1]]), r"\s+")
    try:
        table = pd.read_csv(
            io.StringIO("header\n" * data[0] + "\n".join(lines[data[0] :])),
            sep=separator,
            header=None,
            skiprows=data[0],
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        reason = str(error).strip()
        raise UnusableFile(
            f"its rows differ ({reason}). It needs two columns: {meaning}."
        ) from error
    table.index += data[0] + 1
    table = table.fillna("").map(str.strip)
    table = table.loc[(table != "").any(axis=1), (table != "").any(axis=0)]
    if table.shape[1] != 2:
        raise UnusableFile(f"it needs exactly two columns, {meaning}, but has {table.shape[1]}.")
    if data[0] > 0 and re.search(r"[,;\t|][\s\"]*[-+]?[\d.]+[\s\"]*$", lines[data[0] - 1]):
        raise UnusableFile(
            f"line {data[0]} is half data: {lines[data[0] - 1]!r}. Mend or delete it."
        )
    if separator != ",":
        table = table.map(lambda cell: cell.replace(",", "."))
    return table.iloc[:, 0], table.iloc[:, 1]


def require(sound, column, complaint):
    """Name the first line of `column` that is not `sound`."""
    if not np.all(sound):
        line = column.index[np.argmin(sound)]
        raise UnusableFile(f"line {line} has {column[line]!r}, {complaint}")


def run_on_file(main, description):
    """Call `main` with the path on the command line, or with None."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", nargs="?", help="a CSV file; without one, generated data")
    path = parser.parse_args().path
    try:
        main(path)
    except (UnusableFile, jg.SolveError) as error:
        sys.exit(f"Cannot use {path}: {error}")
