"""JSON Lines as editors and other programs leave it."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.files.recording import read_recording

LINES = ['{"value": 1.5, "note": "x"}', '{"value": -2e0}', '{"note": null, "value": 3}']
CLEAN = "\n".join(LINES) + "\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "files joined with their marks": b"".join(f"{line}\n".encode("utf-8-sig") for line in LINES),
    "utf-16": CLEAN.encode("utf-16"),
    "cp1252": CLEAN.replace("x", "é").encode("cp1252"),
    "line separator in a text": CLEAN.replace("x", "\u2028\x85").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "blank lines": CLEAN.replace("\n", "\n\n  \n").encode(),
    "code fence": f"```json\n{CLEAN}```\n".encode(),
    "comment": f"// exported\n{CLEAN}".encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("json")

    def read(content, name="flow.JSONL"):
        (folder / name).write_bytes(content)
        return [json.loads(record.content) for record in read_recording(folder / name)]

    return read


@pytest.mark.parametrize("name", ["flow.JSONL", "flow.log"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form, name):
    assert [document["value"] for document in read(FORMS[form], name)] == [1.5, -2, 3]


@pytest.mark.parametrize("indent", [None, 2])
def test_one_array_is_one_message(read, indent):
    listed = [{"value": 1, "note": "]}"}, {"value": 2}]
    assert read(json.dumps(listed, indent=indent).encode()) == [listed]


def test_indented_objects_are_a_message_each(read):
    objects = [{"value": 1, "tags": {"a": "{"}}, {"value": [2]}]
    assert read("\n".join(json.dumps(each, indent=2) for each in objects).encode()) == objects


@given(
    documents=st.lists(st.dictionaries(st.text(), st.text() | st.integers()), min_size=1),
    escaped=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_whatever_json_writes_comes_back(read, documents, escaped, end, encoding):
    text = end.join(json.dumps(document, ensure_ascii=escaped) for document in documents)
    assert read(text.encode(encoding)) == documents
