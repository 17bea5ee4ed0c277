"""The `data` section: which rows a fit trains and is scored on."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from flowgp.config.plugin import Generated
from flowgp.config.section import Section


def _listed(value: object) -> object:
    """Let one word stand for a list of one, and null for none."""
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else value


Words = Annotated[list[str], BeforeValidator(_listed)]
Label = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int | float) else v)]
Likelihood = Literal["gaussian", "student_t", "bernoulli", "poisson", "negative_binomial"]
DateOrder = Literal["dmy", "mdy"]


def _one_or_several(value: object) -> object:
    names = value if isinstance(value, list) else [value]
    if not names or not all(type(name) in (str, int, float) for name in names):
        raise ValueError("data.target needs a column's name, or a list of at least one column")
    return names[0] if len(names) == 1 else names


Targets = Annotated[str | list[str], BeforeValidator(_one_or_several)]


class Simulated(Section):
    name: Literal["simulated"] = "simulated"
    n: int = Field(default=100, ge=5)
    d: int = Field(default=50, ge=1)
    sparsity: float = Field(default=0.9, ge=0, le=1)
    rho: float = Field(default=0.5, ge=0, lt=1)
    outcome: Likelihood | None = None
    """None draws what `model.likelihood` expects."""
    outputs: int = Field(default=1, ge=1)
    n_test: int = Field(default=300, ge=0)
    seed: int = Field(default=0, ge=0, lt=2**32)

    def floats(self) -> int:
        """About how many numbers it takes to make the rows."""
        rows = self.n + self.n_test
        return 3 * rows**2 + 4 * rows * self.d


class Interchangeable(Section):
    """The first `copies` columns have the correlation `rho`. The target depends on x0 and x5."""

    name: Literal["interchangeable"] = "interchangeable"
    n: int = Field(default=100, ge=5)
    d: int = Field(default=20, ge=6)
    copies: int = Field(default=3, ge=1, le=5)
    rho: float = Field(default=1.0, ge=0, le=1)
    n_test: int = Field(default=300, ge=0)
    seed: int = Field(default=0, ge=0, lt=2**32)

    def floats(self) -> int:
        """About how many numbers it takes to make the rows."""
        return 4 * (self.n + self.n_test) * self.d


Synthetic = Simulated | Interchangeable
"""The built-in data sets whose rows follow from their settings alone."""


class Split(Section):
    """How real data is divided: by `test_fraction`, or into `folds` of which `fold` is held out."""

    test_fraction: float = Field(default=0.2, ge=0, lt=1)
    folds: int | None = Field(default=None, ge=2)
    fold: int = Field(default=0, ge=0)
    seed: int = Field(default=0, ge=0, lt=2**32)

    @model_validator(mode="after")
    def _fold_exists(self) -> Self:
        if self.folds is None and self.fold:
            raise ValueError(f"data.fold={self.fold} needs data.folds")
        if self.folds is not None and self.fold >= self.folds:
            raise ValueError(f"data.fold={self.fold} is not one of 0 to {self.folds - 1}")
        return self


class Diabetes(Split):
    name: Literal["diabetes"] = "diabetes"
    noise_columns: int = Field(default=40, ge=0)


class Reading(Section):
    """How a table is read. Whatever is left unset is worked out from the file."""

    encoding: str | None = Field(default=None, description="the text's encoding, such as cp1250")
    separator: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = Field(
        default=None, description="what stands between cells"
    )
    decimal: Literal["point", "comma"] | None = Field(default=None, description="the decimal mark")
    header_row: int | None = Field(
        default=None, ge=0, description="the line that names the columns, from 1; 0 if none does"
    )
    sheet: str | None = Field(
        default=None, description="a workbook's sheet, by name or number from 1"
    )
    missing: Words = Field(
        default=[], description="a further word or number that marks a missing value"
    )
    categorical: Words = Field(default=[], description="a column to read as categories")
    drop: Words = Field(default=[], description="a column to leave out")
    dates: Words = Field(default=[], description="a column of dates to use as a covariate")
    date_order: DateOrder | None = Field(
        default=None, description="whether 01/02/2024 begins with the day or the month"
    )
    groups: str | None = Field(default=None, description="the column that names a row's unit")
    exposure: str | None = Field(default=None, description="the column of each count's exposure")
    noise_sd: str | None = Field(default=None, description="the column of each row's known noise")
    reader_version: Literal[1, 2] = 2
    """1 knows no durations, and leaves the code page to the detector alone."""

    @model_validator(mode="after")
    def _one_known(self) -> Self:
        if self.exposure and self.noise_sd:
            raise ValueError("data.exposure is for counts and data.noise_sd for numbers: set one")
        return self

    @property
    def known(self) -> tuple[str, str] | None:
        """Which of `KNOWN_KEYS` is set, and the column that it names."""
        return next(((key, name) for key in KNOWN_KEYS if (name := getattr(self, key))), None)


KNOWN_KEYS = ("exposure", "noise_sd")
"""The options that name a column of what is known about each row's target."""
VALUE_KEYS = ("missing", "dates", "date_order")
"""The reading options that describe a table's values, and so also hold for a data frame."""
FILE_KEYS = ("encoding", "separator", "decimal", "header_row", "sheet")
"""Those that describe one file, and need not hold for the next."""


class File(Reading, Split):
    """A table on disk. With `test_path`, all its rows train and that file's rows test."""

    test_path: str | None = None

    @model_validator(mode="after")
    def _one_split(self) -> Self:
        if self.test_path is not None and self.folds is not None:
            raise ValueError("data.test_path and data.folds both choose the test rows: set one")
        return self


class Table(File):
    name: Literal["table"] = "table"
    path: str
    target: Targets


class Bace(File):
    name: Literal["bace"] = "bace"
    path: str | None = None
    url: str = "https://deepchemdata.s3-us-west-1.amazonaws.com/datasets/bace.csv"
    target: Targets = "pIC50"


BUILT_IN: dict[str, type[Section]] = {
    "diabetes": Diabetes,
    "simulated": Simulated,
    "interchangeable": Interchangeable,
    "bace": Bace,
    "table": Table,
}
PATHS = ("path", "test_path")
"""The keys of a `File` that name one."""


def _tag(settings: Any) -> str:
    name = settings.get("name") if isinstance(settings, dict) else getattr(settings, "name", None)
    return name if isinstance(name, str) and name in BUILT_IN else "generated"


DataSettings = Annotated[
    Annotated[Diabetes, Tag("diabetes")]
    | Annotated[Simulated, Tag("simulated")]
    | Annotated[Interchangeable, Tag("interchangeable")]
    | Annotated[Bace, Tag("bace")]
    | Annotated[Table, Tag("table")]
    | Annotated[Generated, Tag("generated")],
    Discriminator(_tag),
]


def seed_matters(data: dict[str, Any]) -> bool:
    """Whether `data.seed` changes the rows. It does not where nothing is drawn or split."""
    if data["name"] not in BUILT_IN or "test_fraction" not in data or data.get("noise_columns"):
        return True
    return not data.get("test_path") and bool(data["folds"] or data["test_fraction"])
