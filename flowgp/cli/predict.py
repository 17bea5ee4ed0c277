"""`flowgp predict`: a saved model's predictions for the rows of a table."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from flowgp.cli.inspect import add_reading_options, reading_options
from flowgp.config.data import Reading
from flowgp.data.export import to_csv
from flowgp.data.messages import listing
from flowgp.data.preprocess import Preprocessor
from flowgp.data.reader import new_rows
from flowgp.data.reader.names import find
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_atomically


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp predict",
        description="Write mean, std, lower and upper for each row of a table, as CSV.",
    )
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.flowgp file")
    parser.add_argument("table", metavar="TABLE", type=Path, help="the rows to predict")
    parser.add_argument(
        "code", nargs="*", metavar="KIND=MODULE:NAME", help="your own code that the model uses"
    )
    parser.add_argument("--output", metavar="FILE", type=Path, help="instead of standard output")
    parser.add_argument(
        "--level", type=float, default=0.9, help="the interval's probability (default: 0.9)"
    )
    add_reading_options(parser)
    arguments = parser.parse_intermixed_args(argv)
    if odd := [word for word in arguments.code if "=" not in word]:
        parser.error(f"'{odd[0]}' is not of the form flow=module:name")
    options = reading_options(arguments)
    if not 0 < arguments.level < 1:
        raise FlowGPError(f"--level must lie between 0 and 1, such as 0.9, not {arguments.level}.")
    if arguments.output is not None:
        _check_output(arguments.output, [arguments.model, arguments.table])

    from flowgp import load  # imports torch, which --help and the checks above can do without

    model = load(arguments.model, **dict(word.split("=", 1) for word in arguments.code))
    override(model.preprocessor_, options)
    rows = read_rows(arguments.table, options, model.preprocessor_)
    content = to_csv(model.predict_table(rows, level=arguments.level))
    if arguments.output is None:
        sys.stdout.write(content.decode())
    elif arguments.output.exists() and not arguments.output.is_file():  # a pipe or a device
        arguments.output.write_bytes(content)
    else:
        write_atomically(arguments.output.resolve(), content)


def override(preprocessor: Preprocessor, flags: Reading) -> None:
    """Let the flags about values take the place of what the model has kept."""
    conventions = preprocessor.conventions
    if flags.missing and (
        lost := [w for w in conventions.reading.missing if w not in flags.missing]
    ):
        warn(f"--missing takes the place of the model's {listing(lost)}. Repeat it to keep both.")
    given = {key: value for key in ("missing", "date_order") if (value := getattr(flags, key))}
    reading = conventions.reading.model_copy(update=given)
    preprocessor.conventions = conventions.model_copy(update={"reading": reading})
    used = preprocessor.names
    idle = [
        *find(filter(None, [*flags.drop, flags.groups]), used),
        *(n for n, own in find(flags.categorical, used).items() if not preprocessor.levels(own)),
        *(name for name in flags.dates if not find([name], conventions.times)),
    ]
    if idle:
        warn(f"The fit has settled the use of {listing(idle)}, which no flag can change.")


def read_rows(path: Path, options: Reading, preprocessor: Preprocessor) -> pd.DataFrame:
    """The columns that a model uses, read as the kinds that it learnt."""
    conventions = preprocessor.conventions
    levels = {name: preprocessor.levels(name) for name in preprocessor.names}
    levels |= {name: [] for name in levels if name in conventions.times}  # text, for now
    return new_rows.read(path, options, conventions.reading, levels)


def _check_output(output: Path, inputs: list[Path]) -> None:
    if output.is_dir() or not output.parent.is_dir():
        raise FlowGPError(f"--output {output} is not a file in a folder that exists.")
    if output.is_file() and any(path.exists() and output.samefile(path) for path in inputs):
        raise FlowGPError(f"--output {output} would overwrite an input. Choose another name.")
