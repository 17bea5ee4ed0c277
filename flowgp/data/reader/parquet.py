"""Read a Parquet file into named columns."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flowgp.data.cells import texts
from flowgp.data.frames import PANDAS_INDEX
from flowgp.data.reader import limits
from flowgp.data.reader.grid import RawTable
from flowgp.errors import FlowGPError


def read(content: bytes) -> RawTable:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _check_size(file.metadata)
        fields = file.schema_arrow
        # Text stays coded until it is known to fit: one stored value can fill every row.
        coded = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=coded).read()
        limits.check(size=sum(_size(chunk) for column in table.columns for chunk in column.chunks))
        kept = [j for j, f in enumerate(fields) if not PANDAS_INDEX.fullmatch(f.name)]
        return RawTable(
            [fields[j].name for j in kept],
            [_cells(_spelt_out(table.column(j))) for j in kept],
            pd.RangeIndex(1, table.num_rows + 1, name="row"),
            categorical={field.name for field in fields if pa.types.is_dictionary(field.type)},
        )
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise FlowGPError("The file is a damaged or unfinished Parquet file.") from error


def _check_size(metadata: pq.FileMetaData) -> None:
    limits.check(rows=metadata.num_rows, columns=metadata.num_columns)
    groups = [metadata.row_group(g) for g in range(metadata.num_row_groups)]
    limits.check(
        size=sum(group.total_byte_size for group in groups),
        cells=sum(g.column(j).num_values for g in groups for j in range(g.num_columns)),
    )


def _size(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return chunk.nbytes
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def _spelt_out(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column as text if a float would lose a duration's unit or a long integer's digits."""
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).cast(pa.string())
        return pc.binary_join_element_wise(ticks, column.type.unit, " ")
    if pa.types.is_integer(column.type):
        ends = pc.min_max(column).as_py().values()
        if any(abs(end or 0) > 2**53 for end in ends):
            return column.cast(pa.string())
    return column


def _cells(column: pa.ChunkedArray) -> pa.Array:
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).combine_chunks()
    try:
        return texts(column.cast(pa.large_string()).combine_chunks())
    except pa.ArrowException:  # lists, structs and bytes
        return texts([None if value is None else str(value) for value in column.to_pylist()])
