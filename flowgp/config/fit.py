"""The settings of one fit, shared by the command and the estimator. These are `recipe=default`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from flowgp.config.data import Label, Likelihood, Words
from flowgp.config.plugin import Flow, Kernel, Plugin, Prior
from flowgp.config.section import Section

Method = Literal["flow", "mean_field", "max_likelihood", "nuts"]
VARIATIONAL = ("flow", "mean_field")
COUNTS = ("poisson", "negative_binomial")


class Model(Section):
    likelihood: Likelihood = "gaussian"
    positive_class: Label | None = None
    amplitude: Literal["free", "tied"] = "free"
    scaling: Literal["standard", "paper"] = "standard"
    amplitude_prior: Literal["wide", "lognormal"] = "wide"
    noise_prior: Literal["wide", "exponential"] = "wide"
    noise_rate: float = Field(default=10.0, gt=0)
    warp: Literal["auto", "none", "log"] = "auto"
    warp_covariates: bool = True
    replicates: bool = True
    merge_spellings: bool = True
    durations: bool = True
    mean: Literal["zero", "linear"] = "zero"
    mean_columns: Words = Field(default=[])
    process: Literal["gaussian", "student_t"] = "gaussian"
    inducing_points: Annotated[int, Field(ge=1)] | Literal["auto"] | None = None
    threshold: float | None = Field(default=None, gt=0)
    slopes: bool = True
    draws: int = Field(default=1000, ge=32)
    predictive_draws: int | None = Field(default=None, ge=1)

    def refusal(self, several: bool, known: str | None) -> str | None:
        """Why these settings do not go with several outputs, or `exposure` or `noise_sd`."""
        if known == "exposure" and self.likelihood not in COUNTS:
            return (
                f"An exposure needs model.likelihood={' or '.join(COUNTS)}, not {self.likelihood}"
            )
        if several and known:
            return f"Several outputs do not support {known}"
        others = {"likelihood": self.likelihood != "gaussian"}
        if several:
            others |= {"mean": self.mean != "zero"}
        elif known == "noise_sd":
            others |= {"process": self.process != "gaussian", "warp": self.warp == "log"}
        else:
            return None
        for key in filter(others.get, others):
            return f"model.{key}={getattr(self, key)} does not support {known or 'several outputs'}"
        return None


class Train(Section):
    steps: int | None = Field(default=None, ge=1)
    max_steps: int = Field(default=3000, ge=1)
    max_time: float | None = Field(default=None, gt=0)
    draws: int | None = Field(default=None, ge=1)
    lr: float = Field(default=0.005, gt=0)
    last_layer: Literal["marginals", "softplus"] = "marginals"
    last_layer_speed: float = Field(default=20.0, gt=0)
    schedule: Literal["cosine", "constant"] = "cosine"
    anneal_from: float = Field(default=0.2, gt=0, le=1)
    guard: bool = True
    antithetic: bool = True
    gradient: Literal["path", "total"] = "path"
    warm_start: bool = True
    subsets: bool = True
    pilot_start: bool = True
    swaps: bool = True
    evidence_steps: int = Field(default=0, ge=0)
    clip: float | None = Field(default=2.0, gt=0)
    weight_decay: float = Field(default=0.0, ge=0)
    precision: Literal["auto", 32, 64] = "auto"
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    devices: int = Field(default=1, ge=1)
    checkpoint_seconds: float = Field(default=10.0, gt=0)
    restarts: int = Field(default=10, ge=1)
    chains: int = Field(default=2, ge=1)
    warmup: int = Field(default=300, ge=1)


class FitSettings(Section):
    recipe: str = "default"
    method: Method = "flow"
    prior: Prior = Prior()
    kernel: Kernel = Kernel()
    flow: Flow = Flow()
    model: Model = Model()
    train: Train = Train()
    seed: int = Field(default=0, ge=0, lt=2**32)

    @model_validator(mode="after")
    def _supported(self) -> Self:
        model, train = self.model, self.train
        if model.mean_columns and model.mean != "linear":
            raise ValueError("model.mean_columns needs model.mean=linear")
        if self.method not in VARIATIONAL and train.devices > 1:
            raise ValueError(f"method={self.method} does not support train.devices above 1")
        if self.method not in VARIATIONAL and train.evidence_steps:
            raise ValueError(f"method={self.method} does not support train.evidence_steps")
        if model.inducing_points and self.method not in VARIATIONAL:
            raise ValueError(f"method={self.method} does not support model.inducing_points")
        if model.inducing_points and train.precision == 32:
            raise ValueError("model.inducing_points does not support train.precision=32")
        if model.positive_class is not None and model.likelihood != "bernoulli":
            raise ValueError("model.positive_class needs model.likelihood=bernoulli")
        gaussian_only = {
            f"method={self.method}": self.method not in VARIATIONAL,
            "model.process=student_t": model.process == "student_t",
            "model.warp=log": model.warp == "log",
            "train.precision=32": train.precision == 32,
        }
        for setting in filter(gaussian_only.get, gaussian_only):
            if model.likelihood != "gaussian":
                raise ValueError(f"model.likelihood={model.likelihood} does not support {setting}")
        return self

    def unused(self) -> set[str]:
        """The sections that the method ignores."""
        return {"flow": set(), "max_likelihood": {"flow", "prior"}}.get(self.method, {"flow"})

    def plugins(self) -> list[Plugin]:
        return [p for p in (self.prior, self.kernel, self.flow) if p.kind not in self.unused()]

    def completed(self) -> Self:
        """These settings with every plugin's defaults written out, so that they outlast them."""
        return self.model_copy(update={p.key: p.completed() for p in self.plugins()})
