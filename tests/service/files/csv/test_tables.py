"""CSV as people, Windows and spreadsheets save it."""

import csv
import io
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.config.keys import ServiceLimits
from sigstream.errors import UserError
from sigstream.files.recording import read_recording

CLEAN = """\
time,volume,note
2024-03-01 12:00:00,1120.5,café
2024-03-02 09:00:00,-1160.25,b
2024-03-13 12:00:00,963,c
"""
ROWS = [
    {"time": "2024-03-01 12:00:00", "volume": 1120.5},
    {"time": "2024-03-02 09:00:00", "volume": -1160.25},
    {"time": "2024-03-13 12:00:00", "volume": 963},
]
SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")


def edit(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def dated(*days):
    return edit(CLEAN, "2024-03-01", days[0], "2024-03-02", days[1], "2024-03-13", days[2])


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "cp1251": edit(CLEAN, "café", "река").encode("cp1251"),
    "cp932": edit(CLEAN, "café", "表ポ").encode("cp932"),
    "crlf": edit(CLEAN, "\n", "\r\n"),
    "cr": edit(CLEAN, "\n", "\r"),
    "mixed line ends": edit(CLEAN, "b\n", "b\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z at the end": CLEAN + "\x1a",
    "blank lines": "\n" + edit(CLEAN, "b\n", "b\n\n   \n") + "\n\n",
    "rows of separators": edit(CLEAN, "b\n", "b\n,,\n") + ",,\n,,\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "title": f"River report,,\n,,\n{CLEAN}",
    "title with a comma over semicolons": f"Flow, by day\n{GERMAN}",
    "export details": f"# Exported: 2020-02-06\nStation,17\n{CLEAN}",
    "group names above": f"Details,Values,\n{CLEAN}",
    "sep line": f"sep=;\n{SEMICOLONS}",
    "header as a comment": f"# {CLEAN}",
    "semicolons": SEMICOLONS,
    "tabs": edit(CLEAN, ",", "\t"),
    "bars": edit(CLEAN, ",", "|"),
    "excel's unicode text": edit(CLEAN, ",", "\t", "\n", "\r\n").encode("utf-16"),
    "spaces after separators": edit(CLEAN, ",", ", "),
    "a last empty column": edit(CLEAN, "\n", ",\n"),
    "a last cell left off": edit(CLEAN, ",b", ""),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a column named like a message's key": edit(CLEAN, "note", "rate"),
    "letter case": edit(CLEAN, "time,volume", "TIME,Volume"),
    "padded names": edit(CLEAN, "time,volume", " time ,volume\xa0"),
    "line break in a cell": edit(CLEAN, "café", '"one\n\n# two, ""2"""'),
    "inches in a cell": edit(CLEAN, "café", '5" pipe'),
    "control codes in a cell": edit(CLEAN, "café", "\x1b[31m\0\t\u2028"),
    "exponents": edit(CLEAN, "1120.5", "1.1205E+03"),
    "typographic minus": edit(CLEAN, ",-", ",−"),
    "full-width digits": edit(CLEAN, "1120.5", "１１２０．５"),
    "thousands commas": edit(CLEAN, "1120.5", '"1,120.5"', "-1160.25", '"-1,160.25"'),
    "thousands apostrophes": edit(CLEAN, "1120.5", "1'120.5"),
    "decimal commas": GERMAN,
    "quoted decimal commas": edit(CLEAN, "1120.5", '"1120,5"', "-1160.25", '"-1160,25"'),
    "thousands points": edit(GERMAN, "1120", "1.120", "1160", "1.160"),
    "thousands spaces": edit(GERMAN, "1120", "1\xa0120", "1160", "1\u202f160"),
    "dates with dots": dated("01.03.2024", "2.3.2024", "13.03.2024"),
    "dates with the year first": dated("2024/03/01", "2024/3/2", "2024/03/13"),
    "dates with month names": dated("1 Mar 2024", "02-MAR-2024", "13 March 2024"),
    "an hour of one digit": edit(CLEAN, "2024-03-02 09", "2024/03/02 9"),
    "all at once": f"Abfluss;;\n;;\n{GERMAN.upper()};;\n".replace("\n", "\r\n").encode("utf-16"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Gives a document for each good row, and "line N: reason" for each bad one."""
    path = tmp_path_factory.mktemp("río (copy 2)") / "flow.CSV"

    def read(content, fields=("volume",), time=None, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [
            r.content if isinstance(r.content, dict) else f"line {r.line.number}: {r.content}"
            for r in read_recording(path, fields, time, **options)
        ]

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert read(FORMS[form], time="time") == ROWS


@pytest.mark.parametrize("form", FORMS)
def test_the_header_is_found_with_no_names_to_look_for(read, form):
    rows = [{key.lower(): cell for key, cell in row.items()} for row in read(FORMS[form], ())]
    assert [row["volume"] for row in rows] == [1120.5, -1160.25, 963]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("k;volume\na;1,234\nb;7\n", [1.234, 7]),
        ("k;volume\na;1.234\nb;7\n", [1.234, 7]),
        ("k;volume\na;1.234\nb;7,5\n", [1234, 7.5]),
        ("k;volume\n0,5;1.234\n", [1234]),
        ("k;volume\n0,5;1.234\n0,5;7.5\n", [1.234, 7.5]),
        ('k,volume\na,"1,234"\nb,7.5\n', [1234, 7.5]),
        ("k\tvolume\na\t1,234\nb\t7\n", ["1,234", 7]),
        ('k,volume\n"1,2",1.234\n', [1.234]),
        ("k;volume\n7.5;1,234\n", ["1,234"]),
        ("volume\n1.234\n2.345\n3.456\n4,5\n", [1.234, 2.345, 3.456, 4.5]),
        ("volume\n1,5\n2,25\n", [1.5, 2.25]),
        ("1.5\nnan\n2\n", [1.5, None, 2]),
        ('volume\n1\n""\n\n3\n', [1, None, 3]),
        ("k,volume\na,\nb,NA\nc,#N/A\nd,NaN\ne,Unavailable\n", [None] * 5),
        (
            "volume\n10²\n1_0\n1 2\n#DIV/0!\n(5)\n5-\n",
            ["10²", "1_0", "1 2", "#DIV/0!", "(5)", "5-"],
        ),
        ("volume\n1709294400123456789\n", [1709294400123456789]),
        ("volume,Volume\n1,2\n", [1]),
        ("k,volume\ntotal,1\nb,2\n", [1, 2]),
    ],
)
def test_numbers_follow_the_file_and_stay_text_when_in_doubt(read, content, values):
    assert [row["volume"] for row in read(content)] == values


def test_a_date_that_could_be_either_way_round_is_not_guessed(read):
    assert read("t,volume\n01/02/2024,1\n", time="t")[0]["t"] == "01/02/2024"


def test_accents_match_however_they_are_composed(read):
    assert read("de\u0301bit\n1\n", ["débit"]) == [{"débit": 1}]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("b,2,5", "has 3 cells, but the header has 2; a decimal comma needs quotes"),
        ("b", "cut short"),
        ('"b,2', "quote is opened"),
        ("b," + "2" * 500, "limits.payload_bytes"),
    ],
)
def test_a_broken_row_is_named_and_spoils_no_other(read, row, reason):
    content = f'k,volume\na,1\n{row}\nc,3\n"d",4\n'
    first, broken, *rest = read(content, limits=ServiceLimits(payload_bytes=100))
    assert broken.startswith("line 3: ")
    assert reason in broken
    assert [first, *rest] == [{"volume": 1}, {"volume": 3}, {"volume": 4}]


def test_a_row_of_totals_is_no_sample(read):
    assert "line 5: this looks like a row of totals" in read(CLEAN + "Total,923.25,\n\n")[-1]


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        ("", ["a"], "is empty"),
        ("1,2\n3,4\n", ["a"], "has no header"),
        ("year,volumen\n1,2\n", ["volume"], "no column 'volume'; did you mean 'volumen'"),
        (
            "year,flow\n1,2\n",
            ["value"],
            "no column 'value' .the default of `fields`.; choose from flow, year",
        ),
        ("a,a\n1,2\n", ["a"], "2 columns named 'a'"),
        ("débit\n1\n".encode("cp1252"), ["débit"], "save it as UTF-8"),
        (b"PK\3\4...", ["a"], "save the sheet as CSV"),
        (b"\x1f\x8b...", ["a"], "compressed"),
    ],
)
def test_an_unusable_file_names_the_cause(read, content, fields, cause):
    with pytest.raises(UserError, match=cause):
        read(content, fields)


def test_memory_does_not_grow_with_the_file(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("a,note\n" + f"1,{'x' * 4000}\n" * 2000 + "y" * 8_000_000 + "\n2,z\n")
    tracemalloc.start()
    count = sum(1 for _ in read_recording(path, ["a"], limits=ServiceLimits(payload_bytes=5000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2002
    assert peak < path.stat().st_size / 8


NOTES = st.text(st.characters(codec="utf-8", exclude_characters="\x1a\ufeff"), max_size=8)


@given(
    rows=st.lists(st.tuples(st.floats(-1e99, 1e99) | st.none(), NOTES), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_whatever_a_csv_writer_writes_comes_back(read, rows, separator, mark, quoting, encoding):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, quoting=quoting)
    writer.writerow(["n", "volume", "note"])
    for index, (value, note) in enumerate(rows):
        writer.writerow([index, "" if value is None else f"{value:.17e}".replace(".", mark), note])
    found = read(file.getvalue().encode(encoding), ["n", "volume"])
    assert found == [{"n": index, "volume": value} for index, (value, _) in enumerate(rows)]


@given(st.text('a,;\t"\n\r 1.-#\0é', max_size=60).map(str.encode) | st.binary(max_size=60))
def test_junk_after_good_rows_leaves_them_alone(read, junk):
    assert read(b"n,volume\n1,2.5\n2,3.5\n" + junk)[:2] == [{"volume": 2.5}, {"volume": 3.5}]
    with suppress(UserError):
        read(junk, ())
