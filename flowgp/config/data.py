"""The schema of the `data` section: the data sets, their splits, and how a table is read."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from flowgp.config.plugin import Generated
from flowgp.config.section import Section


def _listed(value: object) -> object:
    """Accept a single value as a list of one, and null as an empty list."""
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else value


StringList = Annotated[list[str], BeforeValidator(_listed)]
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
    """The simulation of Knaus (2025): a Gaussian process on correlated normal covariates."""

    name: Literal["simulated"] = "simulated"
    n: int = Field(default=100, ge=5)
    """The number of training rows."""
    d: int = Field(default=50, ge=1)
    """The number of covariates."""
    sparsity: float = Field(default=0.9, ge=0, le=1)
    """The share of the covariates that have no effect: their θ is zero."""
    rho: float = Field(default=0.5, ge=0, lt=1)
    """The correlation between any two covariates."""
    outcome: Likelihood | None = None
    """The likelihood that the target is drawn from. `null` follows `model.likelihood`, and reads
    `auto` as `gaussian`."""
    outputs: int = Field(default=1, ge=1)
    """The number of targets, which share θ. More than one needs a Gaussian outcome."""
    n_test: int = Field(default=300, ge=0)
    """The number of test rows."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the simulation."""

    def drawn(self, likelihood: str) -> str:
        """The outcome under this `model.likelihood`."""
        return self.outcome or ("gaussian" if likelihood == "auto" else likelihood)

    def floats(self) -> int:
        """About how many floats the simulation holds in memory."""
        rows = self.n + self.n_test
        return 3 * rows**2 + 4 * rows * self.d


class Interchangeable(Section):
    """y = sin(1.5·x0) + 0.7·x5 + 0.2·ε on standard normal covariates, with copies of x0."""

    name: Literal["interchangeable"] = "interchangeable"
    n: int = Field(default=100, ge=5)
    """The number of training rows."""
    d: int = Field(default=20, ge=6)
    """The number of covariates, which are named `x0`, `x1` and so on."""
    copies: int = Field(default=3, ge=1, le=5)
    """How many of the first covariates are correlated, x0 included. The others are independent."""
    rho: float = Field(default=1.0, ge=0, le=1)
    """The correlation between any two of the copies. At 1 they are identical."""
    n_test: int = Field(default=300, ge=0)
    """The number of test rows."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the simulation."""

    def floats(self) -> int:
        """About how many floats the simulation holds in memory."""
        return 4 * (self.n + self.n_test) * self.d


Synthetic = Simulated | Interchangeable
"""The built-in data sets that are simulated from their settings alone."""


class Split(Section):
    """How `diabetes`, `bace` and `table` are split into training and test rows."""

    test_fraction: float = Field(default=0.2, ge=0, lt=1)
    """The share of the rows that is held out for testing, rounded up. 0 fits on all rows."""
    folds: int | None = Field(default=None, ge=2)
    """The number of shuffled folds for cross-validation. `null` splits by `data.test_fraction`."""
    fold: int = Field(default=0, ge=0)
    """The fold that is held out, counted from 0."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the split, and the noise columns of `diabetes`."""

    @model_validator(mode="after")
    def _fold_exists(self) -> Self:
        if self.folds is None and self.fold:
            raise ValueError(f"data.fold={self.fold} needs data.folds")
        if self.folds is not None and self.fold >= self.folds:
            raise ValueError(f"data.fold={self.fold} is not one of 0 to {self.folds - 1}")
        return self


class Diabetes(Split):
    """scikit-learn's table of 442 diabetes patients, in its original units."""

    name: Literal["diabetes"] = "diabetes"
    noise_columns: int = Field(default=40, ge=0)
    """How many irrelevant, standard normal covariates are added: `noise_1`, `noise_2` and so on."""


class Reading(Section):
    """How the file of `table` or `bace` is read. What is `null` is detected from the file."""

    # A key with a `description` is also a flag of `flowgp inspect` and `predict`, with that help.
    encoding: str | None = Field(default=None, description="the text's encoding, such as cp1250")
    separator: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = Field(
        default=None, description="what separates the cells of a line"
    )
    decimal: Literal["point", "comma"] | None = Field(default=None, description="the decimal mark")
    header_row: int | None = Field(
        default=None,
        ge=0,
        description="the line that names the columns, from 1; 0 names them x1, x2 and so on",
    )
    sheet: str | None = Field(
        default=None, description="a workbook's sheet, by name or by number from 1"
    )
    missing: StringList = Field(
        default=[], description="a further word or number that marks a missing value, such as -999"
    )
    categorical: StringList = Field(default=[], description="a column to read as categories")
    drop: StringList = Field(default=[], description="a column to leave out")
    dates: StringList = Field(
        default=[], description="a column of dates to use as a covariate, and not to leave out"
    )
    date_order: DateOrder | None = Field(
        default=None, description="whether 01/02/2024 begins with the day or the month"
    )
    groups: str | None = Field(
        default=None,
        description="the column that names each row's unit, such as a patient; by default none",
    )
    exposure: str | None = Field(
        default=None,
        description="the column with the time or size that each count refers to; by default none",
    )
    noise_sd: str | None = Field(
        default=None,
        description="the column with each target's known noise, as a standard deviation; "
        "by default none",
    )
    summaries: Literal["skip", "keep", "none"] | None = Field(
        default=None,
        description="whether to skip or keep a row that may be a total but does not add up; none "
        "keeps even those that do",
    )

    @model_validator(mode="after")
    def _one_known(self) -> Self:
        if self.exposure and self.noise_sd:
            raise ValueError("data.exposure is for counts and data.noise_sd for numbers: set one")
        return self

    @property
    def known(self) -> tuple[str, str] | None:
        """The key `exposure` or `noise_sd`, whichever is set, and the column that it names."""
        return next(((key, name) for key in KNOWN_KEYS if (name := getattr(self, key))), None)


KNOWN_KEYS = ("exposure", "noise_sd")
"""The options that name a column of known values for the likelihood, which is no covariate."""
VALUE_KEYS = ("missing", "dates", "date_order")
"""The reading options that describe a table's values, and so also hold for a data frame."""
FILE_KEYS = ("encoding", "separator", "decimal", "header_row", "sheet")
"""The reading options that describe one file's format, which the next file need not share."""


class File(Reading, Split):
    """What `table` and `bace` have in common, besides how they are read and split."""

    test_path: str | None = None
    """A file of test rows; all rows of `data.path` then train. `null` splits `data.path`."""

    @model_validator(mode="after")
    def _one_split(self) -> Self:
        if self.test_path is not None and self.folds is not None:
            raise ValueError("data.test_path and data.folds both choose the test rows: set one")
        return self


class Table(File):
    """A table of your own."""

    name: Literal["table"] = "table"
    path: str
    """The file: delimited text, xlsx or Parquet, each also gzipped."""
    target: Targets
    """The column to predict, or a list of columns for several outputs."""


class Bace(File):
    """1,513 BACE-1 inhibitors from MoleculeNet, with 589 descriptors, of which 363 vary."""

    name: Literal["bace"] = "bace"
    path: str | None = None
    """A copy of the file. `null` downloads it once, and caches it."""
    url: str = "https://deepchemdata.s3-us-west-1.amazonaws.com/datasets/bace.csv"
    """Where the file is downloaded from."""
    target: Targets = "pIC50"
    """The column to predict. `Class` is `pIC50` cut into two classes."""


BUILT_IN: dict[str, type[Section]] = {
    "diabetes": Diabetes,
    "simulated": Simulated,
    "interchangeable": Interchangeable,
    "bace": Bace,
    "table": Table,
}
PATHS = ("path", "test_path")
"""The keys of `File` whose values are paths."""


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
