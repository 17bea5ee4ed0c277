"""The alignment of the tables that the commands print."""

from flowgp.text_table import align


def test_columns_line_up_by_display_width_without_markup_or_trailing_spaces():
    assert align([["name", "温度", "[b]x"]], [["n", "100", ""]]) == [
        "name    n",
        "温度  100",
        "[b]x",
    ]


def test_a_cell_past_the_greatest_width_is_whole_and_shifts_only_its_own_row():
    assert align([["a", "abcdef"], ["b", "c"]], max_width=3) == ["a    b", "abcdef  c"]
