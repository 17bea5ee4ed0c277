"""The rules for reading a table's values: missing-value marks, times and spellings."""

from typing import Literal, Self

import pandas as pd
from pydantic import Field

from flowgp.config.data import FILE_KEYS, KNOWN_KEYS, VALUE_KEYS, Reading
from flowgp.config.fit import Model
from flowgp.config.section import Section
from flowgp.data import columns, dates, durations, missing, spellings
from flowgp.data.messages import nearest, quote
from flowgp.data.reader.names import find
from flowgp.errors import FlowGPError

Time = Literal["duration", "date", "time of day"]


class Conventions(Section):
    """How the training table's values were read. A model stores this to read new rows alike."""

    reading: Reading = Reading()
    merge_spellings: bool = True
    times: dict[str, Time] = Field(default={})
    """The columns that become numbers: dates in years, and the others in seconds."""

    @classmethod
    def of(cls, reading: Reading | None, model: Model) -> Self:
        kept = {*VALUE_KEYS, *FILE_KEYS, *KNOWN_KEYS, "reader_version"}
        return cls(
            reading=Reading(**(reading or Reading()).model_dump(include=kept)),
            merge_spellings=model.merge_spellings,
        )

    def learnt(self, x: pd.DataFrame) -> Self:
        """A copy that records which training columns are times, and the order of day and month."""
        asked = find(self.reading.dates, x)
        for name in (name for name in self.reading.dates if name not in asked):
            raise FlowGPError(
                f"There is no column {quote(name)} to use as a date. {nearest(name, x)}"
            )
        known = {}
        if self.reading.known:
            key, name = self.reading.known
            if not (found := find([name], x)):
                raise FlowGPError(f"There is no column {quote(name)} for {key}. {nearest(name, x)}")
            known[key] = found[name]
        kinds = "mOU" if self.reading.reader_version > 1 else ""  # those that may be durations
        others = [name for name, dtype in x.dtypes.items() if dtype.kind in kinds]
        x = missing.blanked(x[list(dict.fromkeys([*asked.values(), *others]))], self.reading)
        times: dict[str, Time] = {}
        for name, column in x.items():
            if time := _time(column, name in asked.values()):
                times[name] = time
        order = self.reading.date_order or dates.order_of(x[name] for name in times)
        reading = self.reading.model_copy(update={"date_order": order} | known)
        return self.model_copy(update={"times": times, "reading": reading})

    def values(self, x: pd.DataFrame) -> pd.DataFrame:
        """`x` with NaN for its missing-value marks, and with its times as numbers."""
        x = missing.blanked(x, self.reading).copy(deep=False)
        for name in self.times.keys() & set(x.columns):
            match self.times[name]:
                case "duration":
                    x[name] = durations.seconds(x[name])
                case "date":
                    x[name] = dates.years(x[name], self.reading.date_order)
                case "time of day":
                    x[name] = dates.times_of_day(x[name])
        return x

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
