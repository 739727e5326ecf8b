"""A matrix, a long table and a list of paths, as people and spreadsheets save them."""

import csv
import io
import re

import numpy as np
import pytest

from mmlearn import FileChannels, InputError, PathListChannels
from tests.helpers import gaussian

H = gaussian(0, 6, 4).round(4)
DEGREES = np.random.default_rng(1).uniform(-60, 60, H.shape).round(2)
PLACES = list(np.ndindex(H.shape))
PARTS = [f"h{n}_{part}" for n in range(4) for part in ("re", "im")]
TABLES = {
    "matrix": [
        ["name", *PARTS, "remark"],
        *([f"ue{u}", *h.view(float), "open"] for u, h in enumerate(H)),
    ],
    "long": [
        ["user", "antenna", "re", "im", "remark"],
        *([f"ue{u}", a, H[u, a].real, H[u, a].imag, "open"] for u, a in PLACES),
    ],
    "paths": [
        ["user", "gain_re", "gain_im", "azimuth (°)", "elevation (°)", "remark"],
        *([f"ue{u}", H[u, p].real, H[u, p].imag, DEGREES[u, p], 0, "open"] for u, p in PLACES),
    ],
}


def text_of(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def remarked(rows, remark):
    return [rows[0], *([*row[:-1], remark] for row in rows[1:])]


def with_totals(rows, label, summed=np.sum):
    return [*rows, [label, *summed([row[1:-1] for row in rows[1:]], 0).round(4), ""]]


@pytest.fixture
def opened(tmp_path):
    def open_table(kind, contents):
        path = tmp_path / "table.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return (
            PathListChannels(path) if kind == "paths" else FileChannels(path, ["user", "antenna"])
        )

    return open_table


def assert_is_right(kind, channels):
    if kind == "paths":
        np.testing.assert_array_equal(channels._paths["gain"], H)
        np.testing.assert_allclose(channels._paths["azimuth"], np.deg2rad(DEGREES))
    else:
        np.testing.assert_array_equal(
            channels._array.read(np.arange(channels._array.items))[:, 0, 0], H
        )


SAVED = {
    "plain": text_of,
    "Windows": lambda rows: text_of(remarked(rows, "Zoë's")).encode("cp1252"),
    "Excel's Unicode text": lambda rows: text_of(rows, delimiter="\t").encode("utf-16"),
    "German": lambda rows: text_of(remarked(rows, "x"), delimiter=";").replace(".", ","),
    "line breaks in cells": lambda rows: text_of(remarked(rows, "by the\nwall, left")),
    "all quoted": lambda rows: text_of(rows, quoting=csv.QUOTE_ALL),
    "spaces": lambda rows: text_of(remarked(rows, "by the wall"), delimiter=" "),
    "few remarks": lambda rows: text_of([*rows[:2], *(row[:-1] for row in rows[2:])]),
    "no remarks": lambda rows: text_of(remarked(rows, "")),
    "dates": lambda rows: text_of(remarked(rows, "01.02.2024"), delimiter=";"),
    "a NUL": lambda rows: text_of(rows).replace("open", "open\0", 1),
    "full width": lambda rows: text_of(rows).translate({n: n + 0xFEE0 for n in b"().0123456789"}),
    "fenced": lambda rows: f"```csv\n{text_of(rows)}```\n",
    "title and footer": lambda rows: f'Run 2, Munich\n# the "best\n\n{text_of(rows)}End of report',
    "totals": lambda rows: text_of(with_totals(rows, "Total")),
    "totals in German": lambda rows: text_of(with_totals(rows, "Summe")),
    "unnamed means": lambda rows: text_of(with_totals(rows, "", np.mean)),
    "statistics": lambda rows: text_of(
        with_totals(with_totals(rows, "Min", np.min), "Max", np.max)
    ),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("way", SAVED)
def test_a_table_gives_the_same_channels_however_it_was_saved(kind, way, opened):
    channels = opened(kind, SAVED[way](TABLES[kind]))
    assert_is_right(kind, channels)
    assert re.search(r"without [^:]*remark", channels.notes()[0])


@pytest.mark.parametrize("kind", TABLES)
def test_the_note_names_a_row_of_totals(kind, opened):
    rows = with_totals(TABLES[kind], "Total")
    assert f"without line {len(rows)} (Total)" in opened(kind, text_of(rows)).notes()[0]


def test_the_note_names_a_column_of_labels(opened):
    channels = opened("matrix", text_of(TABLES["matrix"]))
    assert "without its first column (name), " in channels.notes()[0]


def test_a_weak_last_user_is_no_row_of_means(opened):
    values = gaussian(2, 10, 4)
    values = np.concatenate([values, -values, 1e-4 * values[:1]])
    assert opened("matrix", text_of(values.tolist()))._array.items == 21


@pytest.mark.parametrize("encoding", ["gbk", "cp932", "cp1251"])
def test_names_in_another_code_page_do_no_harm(encoding, opened):
    rows = remarked(TABLES["matrix"], "ждут" if encoding == "cp1251" else "方位")
    assert_is_right("matrix", opened("matrix", text_of(rows).encode(encoding)))


@pytest.mark.parametrize("delay", ["1,234.5", "1.234,5", "1 234,5", "1'234.5"])
def test_thousands_are_read_where_a_decimal_mark_follows(delay, opened):
    channels = opened("paths", f"user;gain;azimuth;elevation;delay (ns)\n1;2i;0;0;{delay}\n")
    np.testing.assert_allclose(channels._paths["delay"], 1234.5e-9)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda row: [*row[:-1], '"'], "quotation mark on line 4 is not closed"),
        (lambda row: [*row[:2], "0", *row[2:]], "values on line 4"),
        (lambda row: [row[0], *row[2:-1]], "values on line 4"),
        (lambda row: [row[0], "n/a", *row[2:]], "'n/a' on line 4, column 2"),
    ],
)
def test_a_faulty_row_is_refused_by_its_line(kind, change, message, opened):
    rows = [change(row) if n == 3 else row for n, row in enumerate(TABLES[kind])]
    with pytest.raises(InputError, match=message):
        opened(kind, "\n".join(",".join(map(str, row)) for row in rows))
