"""The quick way to read a cell, against the slow one."""

from hypothesis import example, given
from hypothesis import strategies as st

from sigstream.files.csv.cells import cell_reader, read_cell

NUMBER_LIKE = st.from_regex(
    r" ?-?[0-9]{1,22}([.,][0-9]{1,9})?([eE][+-]?[0-9]{1,3})?", fullmatch=True
)


@given(NUMBER_LIKE | st.text('019.,-+eE \t"ntrul'), st.sampled_from([None, ".", ","]))
@example("1.234", ",")
@example("1e999", None)
@example("null", None)
@example("true", None)
@example("9" * 20, None)
@example("9" * 21, None)
def test_a_columns_reader_gives_what_a_lone_cell_would(cell, mark):
    assert repr(cell_reader(mark, None)(cell)) == repr(read_cell(cell, mark))
