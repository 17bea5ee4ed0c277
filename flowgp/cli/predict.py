"""`flowgp predict`: a saved model's predictions for the rows of a table."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from flowgp.cli.inspect import add_reading_options, reading_options
from flowgp.config.data import KNOWN_KEYS, Reading
from flowgp.data.export import to_csv
from flowgp.data.messages import listing
from flowgp.data.preprocess import Preprocessor
from flowgp.data.reader import new_rows
from flowgp.data.reader.names import find
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_atomically

if TYPE_CHECKING:
    from flowgp.model.posterior import Posterior

LEVEL = 0.9


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp predict",
        description=(
            "Predict each row of a table with a saved model, and write CSV. The columns are the "
            "predictive mean and std, and the lower and upper ends of an interval, in the target's "
            "units. With several outputs, each has these four, such as mean[NAME]. With two "
            "classes they describe the positive class's probability, and the columns class and "
            "probability[LABEL] follow. With more classes, only class and probability[LABEL] are "
            "written. Last come the row's number in the table (line, or row for xlsx and Parquet) "
            "and its identifiers. The fit's column of exposures or of known noise is used if the "
            "table has it."
        ),
        epilog="Example: flowgp predict myfit/model.flowgp new.csv --output predictions.csv",
    )
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="the model.flowgp file in a fit's output folder"
    )
    parser.add_argument(
        "table",
        metavar="TABLE",
        type=Path,
        help="a CSV, TSV, text, xlsx or Parquet file with the model's covariates as columns",
    )
    parser.add_argument(
        "code",
        nargs="*",
        metavar="KIND=MODULE:NAME",
        help="only if the model was fitted with your own code: name it again, such as "
        "flow=myflow:Shift",
    )
    parser.add_argument(
        "--output",
        metavar="FILE",
        type=Path,
        help="write the CSV to this file (default: standard output)",
    )
    parser.add_argument(
        "--level",
        type=float,
        help=f"the probability of the interval from lower to upper (default: {LEVEL})",
    )
    add_reading_options(parser)
    arguments = parser.parse_intermixed_args(argv)
    if odd := [word for word in arguments.code if "=" not in word]:
        parser.error(f"'{odd[0]}' is not of the form flow=module:name")
    options = reading_options(arguments)
    if arguments.level is not None and not 0 < arguments.level < 1:
        raise FlowGPError(f"--level must lie between 0 and 1, such as 0.9, not {arguments.level}.")
    if arguments.output is not None:
        _check_output(arguments.output, [arguments.model, arguments.table])

    from flowgp.model import prediction, storage  # --help and the checks above need no torch

    fits = storage.read(arguments.model, dict(word.split("=", 1) for word in arguments.code))
    if len(fits) > 1 and arguments.level is not None:
        raise FlowGPError("A model of more than two classes gives no interval. Leave out --level.")
    _require_supported(options, fits[0])
    with _each_note_once():
        for fit in fits:
            override(fit.preprocessor, options)
        rows, keys = read_rows(arguments.table, options, fits[0].preprocessor)
        content = to_csv(_keyed(prediction.table(fits, rows, arguments.level or LEVEL), keys))
    if arguments.output is None:
        sys.stdout.write(content.decode())
    elif arguments.output.exists() and not arguments.output.is_file():  # a pipe or a device
        arguments.output.write_bytes(content)
    else:
        write_atomically(arguments.output.resolve(), content)


def override(preprocessor: Preprocessor, flags: Reading) -> None:
    """Let the flags about values, such as `--missing`, override the model's stored options."""
    conventions = preprocessor.conventions
    if flags.missing and (
        lost := [w for w in conventions.reading.missing if w not in flags.missing]
    ):
        warn(f"--missing replaces the model's marks {listing(lost)}. Repeat the flag to keep them.")
    given = {key: value for key in ("missing", "date_order") if (value := getattr(flags, key))}
    used, times = preprocessor.names, conventions.times
    if flags.known:
        role, name = flags.known
        name = find([name], used).get(name, name)
        given |= dict.fromkeys(KNOWN_KEYS) | {role: name}
        if (old := conventions.reading.known) and old[1] in times and name not in used:
            times = times | {name: times[old[1]]}
    reading = conventions.reading.model_copy(update=given)
    dotted = flags.date_order or conventions.dotted_order
    update = {"reading": reading, "times": times, "dotted_order": dotted}
    preprocessor.conventions = conventions.model_copy(update=update)
    read = [*used, *filter(None, [reading.exposure, reading.noise_sd])]
    ignored = [
        *find(filter(None, [*flags.drop, flags.groups]), read),
        *(n for n, own in find(flags.categorical, used).items() if not preprocessor.levels(own)),
        *(name for name in flags.dates if not find([name], conventions.times)),
    ]
    if ignored:
        warn(f"The fit decided how to use {listing(ignored)}, and no flag can change that.")


def read_rows(
    path: Path, options: Reading, preprocessor: Preprocessor
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that a model uses, each as the kind that it had in training, and identifiers."""
    conventions = preprocessor.conventions
    levels = {name: preprocessor.levels(name) for name in preprocessor.names}
    known = conventions.reading.known
    further = [known[1]] if known and known[1] not in levels else []
    levels |= dict.fromkeys(further)
    levels |= {name: [] for name in levels if name in conventions.times}  # text, for now
    return new_rows.read(path, options, conventions, levels, [] if options.known else further)


def _keyed(table: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """The predictions, then each row's number in the file, then its identifiers."""
    table[keys.index.name] = keys.index
    own = {f"{name} (input)" if name in table else name: keys[name].to_numpy() for name in keys}
    return pd.concat([table, pd.DataFrame(own, table.index)], axis=1)


def _require_supported(flags: Reading, fit: "Posterior") -> None:
    if flags.known and (
        refusal := fit.settings.model.unsupported_target(
            fit.joint.process.y.ndim > 1, flags.known[0]
        )
    ):
        raise FlowGPError(
            f"--{flags.known[0].replace('_', '-')} does not suit this model. {refusal}."
        )


@contextlib.contextmanager
def _each_note_once() -> Iterator[None]:
    notes: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as notes:
            yield
    finally:
        for note in {str(note.message): note for note in notes}.values():
            warnings.warn(note.message, stacklevel=1)


def _check_output(output: Path, inputs: list[Path]) -> None:
    if output.is_dir() or not output.parent.is_dir():
        raise FlowGPError(f"--output {output} is not a file in a folder that exists.")
    if output.is_file() and any(path.exists() and output.samefile(path) for path in inputs):
        raise FlowGPError(f"--output {output} would overwrite an input. Choose another name.")
