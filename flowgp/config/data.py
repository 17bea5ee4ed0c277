"""The `data` section: which rows a fit trains and is scored on."""

from typing import Literal, Self

from pydantic import Field, model_validator

from flowgp.config.section import Section


class Simulated(Section):
    name: Literal["simulated"] = "simulated"
    n: int = Field(100, ge=5)
    d: int = Field(50, ge=1)
    sparsity: float = Field(0.9, ge=0, le=1)
    rho: float = Field(0.5, ge=0, lt=1)
    n_test: int = Field(300, ge=0)
    seed: int = Field(0, ge=0, lt=2**32)


class Split(Section):
    """How real data is divided: by `test_fraction`, or into `folds` of which `fold` is held out."""

    test_fraction: float = Field(0.2, ge=0, lt=1)
    folds: int | None = Field(None, ge=2)
    fold: int = Field(0, ge=0)
    seed: int = Field(0, ge=0, lt=2**32)

    @model_validator(mode="after")
    def _fold_exists(self) -> Self:
        if self.folds is None and self.fold:
            raise ValueError(f"data.fold={self.fold} needs data.folds")
        if self.folds is not None and self.fold >= self.folds:
            raise ValueError(f"data.fold={self.fold} is not one of 0 to {self.folds - 1}")
        return self


class Diabetes(Split):
    name: Literal["diabetes"] = "diabetes"
    noise_columns: int = Field(40, ge=0)


class Table(Split):
    name: Literal["table"] = "table"
    path: str
    target: str
    drop: list[str] = Field(default_factory=list)
    test_path: str | None = None


class Bace(Split):
    name: Literal["bace"] = "bace"
    path: str | None = None
    target: str = "pIC50"
    drop: list[str] = Field(default_factory=list)
    test_path: str | None = None


DataSettings = Diabetes | Simulated | Bace | Table
