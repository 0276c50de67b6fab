"""Splitting the rows below a header into columns, at nearly the speed of pandas alone."""

import csv
import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxflu.core._errors import InputError

from ._cells import Column, is_missing, look
from ._numbers import decimal_shown
from ._shape import Record
from ._words import option

_MOST_COLUMNS = 20_000
_MOST_CELLS = 500_000_000
# Below this size, keeping every cell's text costs too little to matter.
_LARGE_FILE = 500_000
# Below this size, parsing in one piece is quicker than in chunks, and needs little memory.
_ONE_PIECE = 10_000_000


class Body(NamedTuple):
    """Every row, empty ones too, with its line in the file and its number of cells."""

    columns: list[Column]
    lines: np.ndarray
    widths: np.ndarray
    decimal: str | None


def parse_body(
    text: bytes, name: str, separator: str, skipped: int, sample: list[Record], keep_text: bool
) -> Body:
    """Parse what follows the first `skipped` lines of a text that ends in a line break."""
    start = 0
    for _ in range(skipped):
        start = text.find(b"\n", start) + 1
    lines, widths = _row_shapes(text, name, separator, skipped)
    width = int(widths.max(initial=1))
    if width > _MOST_COLUMNS or width * len(widths) > _MOST_CELLS:
        raise InputError(
            f"{name}, row {lines[widths.argmax()]} has {width:,} cells. The limits are "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. Check {option('separator')}."
        )
    # Under a header as wide as the widest row, pandas takes ragged rows as they come. Under a
    # row of text, it keeps categories such as 01 as they are written.
    top = f"{separator.join(map(str, range(width)))}\n{separator.join('x' * width)}\n"
    source = top.encode() + memoryview(text)[start:]
    cells = [[row.at(column) for row in sample[:120]] for column in range(width)]
    # Categories are the quickest way to hold text, unless nearly every cell differs.
    types = [
        object if len(set(texts)) > 0.9 * len(texts) and look(texts[-1]) != "time" else "category"
        for texts in cells
    ]

    def parse(types: list[Any], **options: Any) -> list[Column]:
        try:
            frame = pd.read_csv(
                io.BytesIO(source),
                sep=separator,
                dtype=dict(enumerate(types)),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                index_col=False,
                low_memory=len(source) > _ONE_PIECE,
                **options,
            )
        except pd.errors.ParserError as error:
            raise _open_quote(name, lines[-1]) from error
        if len(frame) != len(widths) + 1:
            raise _open_quote(name, lines[0])
        return [Column.of("", values).take(slice(1, None)) for _, values in frame.items()]

    if len(text) > _LARGE_FILE and not keep_text:
        shown = [{*map(decimal_shown, texts)} - {None} for texts in cells]
        decimal = "," if {","} in shown and {"."} not in shown else "."
        plain = re.compile(rf"-?(0|[1-9]\d*)(\{decimal}\d+)?([eE][-+]?\d+)?", re.ASCII)
        numeric = {
            column: ["", "x", "NA", *filter(is_missing, texts)]
            for column, texts in enumerate(cells)
            if 2 * len(set(texts)) > len(texts)  # so varied that keeping the text is slow
            and all(plain.fullmatch(text) or is_missing(text) for text in texts)
        }
        try:
            columns = parse(
                [float if column in numeric else kind for column, kind in enumerate(types)],
                na_values=numeric,
                decimal=decimal,
            )
        except ValueError:
            pass  # text among the numbers, which needs its place and its spelling
        else:
            if all(_trusted(columns[at].cells, bool(shown[at])) for at in numeric):
                known = decimal if any(shown[at] for at in numeric) else None
                return Body(columns, lines, widths, known)
    return Body(parse(types, na_filter=False), lines, widths, None)


def _trusted(numbers: np.ndarray, decimal_known: bool) -> bool:
    """Whether pandas' numbers can stand: an unexpected 1.234 might have meant 1234."""
    return not np.isinf(numbers).any() and (
        decimal_known or not np.any(numbers > np.floor(numbers))
    )


def _row_shapes(
    text: bytes, name: str, separator: str, skipped: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's line and number of cells, which pandas does not tell."""
    kept = separator.encode() + b'"\n'
    skeleton = text.translate(None, bytes(set(range(256)) - set(kept)))
    skeleton = skeleton.split(b"\n", skipped)[-1]
    if b'"' in skeleton:
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    if b'"' not in skeleton:
        ends = np.flatnonzero(np.frombuffer(skeleton, dtype=np.uint8) == ord("\n"))
        return np.arange(len(ends)) + skipped + 1, np.diff(ends, prepend=-1)

    # A cell spans lines, or holds a lone quotation mark.
    stream = io.StringIO(text.split(b"\n", skipped)[-1].decode() + "\n", newline="\n")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    lines, widths, line, cells = [], [], 1, []
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator, widths):
                raise _open_quote(name, skipped + line)
            lines.append(skipped + line)
            widths.append(len(cells) or 1)
            line = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(name, skipped + line) from error
    if cells:  # the empty line added above went into a cell that never closed
        raise _open_quote(name, lines[-1])
    return np.array(lines[:-1]), np.array(widths[:-1])


def _swallows_rows(cells: list[str], separator: str, widths: list[int]) -> bool:
    inner = [line for cell in cells for line in cell.split("\n")[1:] if re.search(r"\d", line)]
    width = widths[0] if widths else len(cells)
    return any(line.count(separator) + 1 == width for line in inner)


def _open_quote(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, row {line}: a quotation mark opens and does not close. "
        "If the file is cut off, download it again; otherwise correct the row."
    )
