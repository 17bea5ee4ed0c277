"""Detect a file's decimal mark. 1,234 and 1.234 are ambiguous, since each can mark thousands."""

import pyarrow as pa

from flowgp.data import numbers
from flowgp.data.cells import matches
from flowgp.data.messages import location, option, quote
from flowgp.data.numbers import BARE, Decimal
from flowgp.data.reader.grid import RawTable
from flowgp.errors import FlowGPError, warn

_CHOICE = f"{option('decimal', 'point')} or {option('decimal', 'comma')}"


def decimal_mark(table: RawTable, columns: dict[str, pa.Array], likely: Decimal | None) -> Decimal:
    """The mark that the numbers in these columns agree on, or `likely` if they leave it open."""
    columns = {name: c for name, c in columns.items() if not pa.types.is_floating(c.type)}
    # Beside these separators, a point is rarely a mark of thousands.
    points_are_decimal = table.separator in (",", None)
    bare = [c if numbers.plain(c) is not None else numbers.split(c)[0] for c in columns.values()]
    if not bare or (points_are_decimal and not any(matches(cells, ",").any() for cells in bare)):
        return "point"
    cells = pa.concat_arrays(bare)
    point, comma = matches(cells, BARE["point"]), matches(cells, BARE["comma"])
    either_point, either_comma = (point & comma & matches(cells, mark) for mark in (r"\.", ","))
    point, comma = (point & ~comma) | (either_point & points_are_decimal), comma & ~point

    def example(index: int) -> str:
        column, row = divmod(index, len(table.lines))
        name = list(columns)[column]
        return f"{quote(cells[index].as_py())} ({location(table.lines, row)}, column {quote(name)})"

    if point.any() and comma.any():
        raise FlowGPError(
            f"The numbers have two decimal marks: {example(int(point.argmax()))} and "
            f"{example(int(comma.argmax()))}. Make them agree, or set {_CHOICE}. If a column "
            f"holds codes, set {option('categorical', 'NAME')}."
        )
    if point.any() or comma.any():
        return "point" if point.any() else "comma"
    if (either := either_point | either_comma).any():
        doubt = f"The mark in {example(int(either.argmax()))} could be for decimals or thousands"
        if likely and table.separator is not None:
            warn(f"{doubt}. It is read as for the fit, with {option('decimal', likely)}.")
            return likely
        if either_comma.any() or table.separator == ";":
            raise FlowGPError(f"{doubt}. Name the decimal mark: {_CHOICE}.")
        warn(f"{doubt}. It is read as decimal, unless you set {option('decimal', 'comma')}.")
    return "point"
