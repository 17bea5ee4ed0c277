"""The rules for reading a table's values: missing-value marks, units, times and spellings."""

from collections.abc import Mapping
from typing import Literal, Self

import pandas as pd
import pyarrow as pa
from pydantic import Field

from flowgp.config.data import FILE_KEYS, KNOWN_KEYS, VALUE_KEYS, DateOrder, Reading
from flowgp.config.fit import Model
from flowgp.config.section import Section
from flowgp.data import columns, dates, durations, missing, numbers, spellings
from flowgp.data.messages import quote
from flowgp.data.reader.names import require
from flowgp.errors import FlowGPError

Time = Literal["duration", "date", "time of day"]


class Conventions(Section):
    """How the training table's values were read. A model stores this to read new rows alike."""

    reading: Reading = Reading()
    merge_spellings: bool = True
    times: dict[str, Time] = Field(default={})
    """The columns that become numbers: dates in years, and the others in seconds."""
    units: dict[str, str] = Field(default={})
    """The currency or unit of measure that a column's numbers were written with."""
    dotted_order: DateOrder = "dmy"
    """That of 01.02.2024, which seldom begins with the month even where 01/02/2024 does."""

    def for_model(self, model: Model) -> Self:
        """A copy with only the reading options that hold for new rows too."""
        reading = Reading(**self.reading.model_dump(include={*VALUE_KEYS, *FILE_KEYS, *KNOWN_KEYS}))
        return self.model_copy(
            update={"reading": reading, "merge_spellings": model.merge_spellings}
        )

    def learnt(self, x: pd.DataFrame) -> Self:
        """A copy that records the training columns' times and units, and their order of dates."""
        asked, found = require(self.reading.dates, x, "dates"), dict[str, str | None]()
        if known := self.reading.known:
            found[known[0]] = require([known[1]], x, known[0])[0]
        others = [name for name, dtype in x.dtypes.items() if dtype.kind in "mOU"]
        x = missing.blanked(x[list(dict.fromkeys([*asked, *others]))], self.reading)
        times = {name: time for name in x if (time := _time(x[name], name in asked))}
        amounts = (name for name in others if name not in times and columns.holds_numbers(x[name]))
        units = {
            name: unit for name in amounts if (unit := numbers.unit_of(columns.labels(x[name])))
        }
        slashed, dotted = (
            self.reading.date_order or dates.order_of((x[name] for name in times), form)
            for form in (dates.SLASHES, dates.DOTS)
        )
        reading = self.reading.model_copy(update=found | {"date_order": slashed})
        update = {"times": times, "units": self.units | units, "dotted_order": dotted or "dmy"}
        return self.model_copy(update=update | {"reading": reading})

    def values(self, x: pd.DataFrame) -> pd.DataFrame:
        """`x` with NaN for its missing-value marks, and with its times as numbers."""
        x = missing.blanked(x, self.reading)
        written = (name for name in self.units if name in x and x[name].dtype.kind in "OU")
        self.require_units({name: columns.labels(x[name]) for name in written})
        for name in self.times.keys() & set(x.columns):
            match self.times[name]:
                case "duration":
                    x[name] = durations.seconds(x[name])
                case "date":
                    x[name] = dates.years(x[name], self.reading.date_order, self.dotted_order)
                case "time of day":
                    x[name] = dates.times_of_day(x[name])
        return x

    def require_units(self, texts: Mapping[str, pa.Array]) -> None:
        """Refuse numbers in another unit than the training rows had."""
        for name in (name for name in self.units if name in texts):
            if (unit := numbers.unit_of(texts[name])) not in ("", self.units[name]):
                raise FlowGPError(
                    f"Column {quote(name)} is in {quote(unit)}, but the training rows are in "
                    f"{quote(self.units[name])}. Convert it."
                )

    def respelt(self, x: pd.DataFrame) -> pd.DataFrame:
        """The training rows, with each rare spelling of a level replaced by the usual one."""
        x = x.copy(deep=False)
        for name, dtype in x.dtypes.items() if self.merge_spellings else ():
            rare = spellings.rare(x[name]) if dtype.kind in "OU" else {}
            if rare and not columns.holds_numbers(x[name]):
                labels = columns.categories(x[name]).to_pylist()
                x[name] = pd.Categorical([rare.get(label, label) for label in labels])
        return x


def _time(column: pd.Series, asked: bool) -> Time | None:
    """The kind of time that a column holds, if any. `asked` means that `data.dates` names it.

    Otherwise, text of the category dtype is never a time.
    """
    if durations.is_typed(column):
        return "duration"
    if not asked and isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if asked and dates.are_times_of_day(column):
        return "time of day"
    if durations.recognise(column.name, columns.labels(column)):
        return "duration"
    return "date" if asked else None
