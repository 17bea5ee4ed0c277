"""The schema of one fit's settings, for the command and the estimator.

The defaults here are `recipe=default`. The docstrings of the fields, here and in the other
sections, are the text of docs/reference/config.md.
"""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from flowgp import registry
from flowgp.config.data import Label, Likelihood, StringList
from flowgp.config.plugin import Flow, Kernel, Plugin, Prior
from flowgp.config.section import Section

Method = Literal["flow", "mean_field", "max_likelihood", "nuts"]
VARIATIONAL = ("flow", "mean_field")
TRIPLE_GAMMAS = ("balanced", "horseshoe", "triple_gamma")
COUNTS = ("poisson", "negative_binomial")


def _known_method(name: object) -> object:
    if name not in get_args(Method) and not registry.is_reference(str(name)):
        raise ValueError(
            f"method={'null' if name is None else name} is not valid: it should be one of "
            f"{', '.join(get_args(Method))}, or a scikit-learn estimator as module:name"
        )
    return name


class Model(Section):
    """What is assumed about the data, how it is preprocessed, and what a fit keeps."""

    likelihood: Literal["auto", Likelihood] = "auto"
    """The distribution of the target: `gaussian` for a number, `student_t` for one with heavy
    tails, `bernoulli` for two classes, `poisson` or `negative_binomial` for a count. `auto` goes
    by the target's values, and for a number also sets outliers aside and keeps to its limits."""
    positive_class: Label | None = None
    """The class whose probability `bernoulli` models; all other labels form the second class.
    `null` takes the later of two labels in sorted order."""
    additive: Literal["auto"] | bool = "auto"
    """Whether each covariate has a curve of its own, beside the kernel. `auto` adds the curves if
    they fit clearly better."""
    noise: Literal["auto", "constant", "varying"] = "auto"
    """Whether the noise may depend on the covariates, or on the mean. `auto` lets it if that fits
    clearly better."""
    gaps: Literal["average", "fill"] = "average"
    """`average` carries the doubt about a missing value or a new level into the fit and its
    predictions. `fill` takes the median, or no level, as if that were known."""
    amplitude: Literal["free", "tied"] = "free"
    """The kernel's variance v is a parameter of its own (`free`), or is `tied` to 1/τ, where τ is
    the prior's global scale."""
    scaling: Literal["standard", "paper"] = "standard"
    """`standard` standardises the target and the covariates, ignoring extreme values. `paper` only
    centres the target, and standardises the covariates except columns of 0 and 1."""
    amplitude_prior: Literal["wide", "lognormal"] = "wide"
    """The prior of a free v: `wide` has a heavy upper tail, and `lognormal` is log v ~ N(0, 1)."""
    noise_prior: Literal["wide", "exponential"] = "wide"
    """The prior of the noise variance σ²: `exponential`, or `wide`, which also puts mass on almost
    no noise."""
    noise_rate: float = Field(default=10.0, gt=0)
    """The rate of the exponential prior of σ²; it scales both parts of `wide`. A higher rate
    expects less noise."""
    warp: Literal["auto", "none", "log"] = "auto"
    """How the target is transformed before the fit: `auto` takes a power or a logarithm if that
    fits clearly better, and `log` always takes the logarithm. Predictions stay in your units."""
    warp_covariates: bool = True
    """Whether a skewed covariate is transformed, unless it fits better as it is."""
    replicates: bool = True
    """Whether duplicated rows count once, and rows with identical covariates share a noise term."""
    merge_spellings: bool = True
    """Whether a rare spelling of a level, such as `MEDIUM` beside `Medium`, counts as that
    level."""
    mean: Literal["zero", "linear"] = "zero"
    """The mean of the Gaussian process. `linear` adds Xβ, with a shrinkage prior on β."""
    mean_columns: StringList = Field(default=[])
    """The covariates of a linear mean. An empty list takes all."""
    process: Literal["gaussian", "student_t"] = "gaussian"
    """`student_t` gives the function and all the noise one shared, heavy-tailed scale. For
    outliers, use `model.likelihood=student_t` instead."""
    inducing_points: Annotated[int, Field(ge=1)] | Literal["auto"] | None = "auto"
    """How many training rows stand in for all in a sparse approximation, for large tables. `null`
    fits exactly. `auto` chooses a number, or an exact fit."""
    threshold: float | None = Field(default=None, gt=0)
    """The θ (inverse squared lengthscale) above which a covariate counts as relevant. `null`
    derives it from the fit."""
    slopes: bool = True
    """Whether the derived threshold is low enough for a slight linear effect to count as
    relevant."""
    calibrate: bool = True
    """Whether `probability` is corrected for the idle covariates that exceed the derived threshold
    by chance. `false` gives Pr(θ > threshold), as does a `model.threshold` of your own."""
    draws: int = Field(default=1000, ge=32)
    """How many posterior draws a flow or mean-field fit keeps, in the model and in
    `posterior.csv`."""
    predictive_draws: int | None = Field(default=None, ge=1)
    """How many of the kept draws a prediction averages over. `null` takes 128, falling to 32 as the
    rows grow to 500."""

    @property
    def is_gaussian(self) -> bool:
        """`auto` counts as that, unless the target has turned it into another likelihood."""
        return self.likelihood in ("auto", "gaussian")

    def under(self, likelihood: str) -> Self:
        return self.model_copy(update={"likelihood": likelihood})

    def implied(self, known: str | None) -> Self:
        """A copy in which `auto` is the likelihood that a positive class or an exposure needs."""
        if self.likelihood != "auto":
            return self
        if self.positive_class is not None:
            return self.under("bernoulli")
        return self.under("negative_binomial") if known == "exposure" else self

    def unsupported_target(self, several: bool, known: str | None) -> str | None:
        """The error message if this model does not support such a target, or else None.

        `several` is whether it has several outputs. `known` is "exposure", "noise_sd" or None.
        """
        if known == "exposure" and self.likelihood not in COUNTS:
            return (
                f"An exposure needs model.likelihood={' or '.join(COUNTS)}, not {self.likelihood}"
            )
        if several and known:
            return f"Several outputs do not support {known}"
        others = {"likelihood": not self.is_gaussian}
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
    """How the posterior is fitted. Keys that name no method are for `flow` and `mean_field`."""

    steps: int | None = Field(default=None, ge=1)
    """The exact number of training steps. `null` trains until the ELBO has converged. For
    `max_likelihood` it limits the iterations of each restart, and for `nuts` it is the draws per
    chain; there, `null` means 500."""
    max_steps: int = Field(default=3000, ge=1)
    """The most steps that `train.steps=null` may take."""
    max_time: float | None = Field(default=None, gt=0)
    """Seconds of training after which any method returns a usable model. In a batch, a fit's own
    share of the time counts. `null` sets no limit."""
    draws: int | None = Field(default=None, ge=1)
    """The Monte Carlo draws that estimate the ELBO's gradient in each step. `null` takes from 12 on
    small tables to 2 on large ones."""
    lr: float = Field(default=0.005, gt=0)
    """Adam's peak learning rate for the flow's layers."""
    last_layer: Literal["marginals", "softplus"] = "marginals"
    """The flow's final, elementwise map: a learnt curve for each log parameter (`marginals`), or a
    fixed `softplus`."""
    last_layer_speed: float = Field(default=20.0, gt=0)
    """The learning rate of the last layer, or of a mean field, as a multiple of `train.lr`."""
    schedule: Literal["cosine", "constant"] = "cosine"
    """The learning rate warms up, holds and then decays to zero (`cosine`), or stays `constant`."""
    anneal_from: float = Field(default=0.2, gt=0, le=1)
    """The weight of the ELBO's prior and entropy terms at the first step, from which it rises to 1.
    A value of 1 switches this annealing off."""
    guard: bool = True
    """Whether the sparsity penalty is on. While a fit explains no more than noise, it penalises the
    use of more than about log N covariates. The reported ELBO never includes it."""
    gradient: Literal["path", "total"] = "path"
    """The estimator of the ELBO's gradient: the `total` derivative, or the `path` derivative, which
    leaves out a term that is pure noise."""
    warm_start: bool = True
    """Whether the last layer trains alone during annealing, before the flow's layers join."""
    subsets: bool = True
    """Whether early steps use random subsets of the rows, on tables of 384 rows or more."""
    pilot_start: bool = True
    """Whether a fit of any method may start from the pilot, a quick point estimate on at most 400
    rows. That finds very short and very long lengthscales."""
    swaps: bool = True
    """Whether the draws are corrected after training where correlated covariates can stand in for
    one another, since the approximation settles on one of them."""
    evidence_steps: int = Field(default=0, ge=0)
    """The steps of annealed importance sampling for an accurate log evidence and KL, such as 50.
    With 0 they come from plain importance sampling, which is much quicker."""
    clip: float | None = Field(default=2.0, gt=0)
    """The largest norm of a step's gradient, as a multiple of its running average. `null` does not
    clip."""
    weight_decay: float = Field(default=0.0, ge=0)
    """Adam's weight decay."""
    precision: Literal["auto", 32, 64] = "auto"
    """The bits of the likelihood's floats. `32` holds for as long as it is accurate. `auto` is that
    where it is quicker, with a built-in kernel. Predictions always use 64."""
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    """The device, for any method. `auto` takes a GPU if one works, has enough free memory and would
    be the quicker, and else the CPU."""
    devices: int = Field(default=1, ge=1)
    """Over how many GPUs, or CPU processes, of one machine Lightning's DDP spreads each step's
    draws."""
    checkpoint_seconds: float = Field(default=10.0, gt=0)
    """The seconds between the checkpoints that `flowgp resume` continues from. Large checkpoints
    come less often."""
    restarts: int = Field(default=10, ge=1)
    """For `max_likelihood`: how many starting points are optimised. The best result is kept."""
    chains: int = Field(default=2, ge=1)
    """For `nuts`: the number of chains, which run one after another."""
    warmup: int = Field(default=300, ge=1)
    """For `nuts`: the warm-up iterations of each chain, which are discarded."""


class FitSettings(Section):
    """All that decides a fit, except its data. A saved model stores these settings."""

    recipe: str = "default"
    """A bundle of settings, each of which can still be overridden. `paper` is the algorithm of
    Knaus (2025)."""
    method: Annotated[Method | str, BeforeValidator(_known_method)] = "flow"
    """How the model is fitted: variational inference with a normalizing `flow` or with independent
    Gaussians (`mean_field`), one point estimate without a prior (`max_likelihood`), or Markov chain
    Monte Carlo (`nuts`). `module:name` fits a scikit-learn estimator instead, as a baseline."""
    prior: Prior = Prior()
    """The shrinkage prior on θ, the covariates' inverse squared lengthscales."""
    kernel: Kernel = Kernel()
    """The Gaussian process's kernel. `se` is the squared exponential, or RBF."""
    flow: Flow = Flow()
    """The kind of layer that the normalizing flow stacks, for `method=flow`."""
    model: Model = Model()
    train: Train = Train()
    seed: int = Field(default=0, ge=0, lt=2**32)
    """Seeds the fit. The rows depend on `data.seed` alone."""

    @model_validator(mode="after")
    def _supported(self) -> Self:
        model, train = self.model.implied(None), self.train
        if model.positive_class is not None and model.likelihood != "bernoulli":
            raise ValueError("model.positive_class needs model.likelihood=bernoulli")
        if self.is_baseline:
            return self
        if model.mean_columns and model.mean != "linear":
            raise ValueError("model.mean_columns needs model.mean=linear")
        if self.method not in VARIATIONAL and train.devices > 1:
            raise ValueError(f"method={self.method} does not support train.devices above 1")
        if self.method not in VARIATIONAL and train.evidence_steps:
            raise ValueError(f"method={self.method} does not support train.evidence_steps")
        if isinstance(model.inducing_points, int) and self.method not in VARIATIONAL:
            raise ValueError(f"method={self.method} does not support model.inducing_points")
        if isinstance(model.inducing_points, int) and train.precision == 32:
            raise ValueError("model.inducing_points does not support train.precision=32")
        if (setting := self.needs_gaussian()) and not model.is_gaussian:
            raise ValueError(f"model.likelihood={model.likelihood} does not support {setting}")
        return self

    @property
    def is_baseline(self) -> bool:
        """Whether the method is an estimator from outside flowgp."""
        return self.method not in get_args(Method)

    def needs_gaussian(self) -> str | None:
        """A setting that only works with a Gaussian likelihood, if there is one."""
        gaussian_only = {
            f"method={self.method}": self.method not in VARIATIONAL,
            "model.process=student_t": self.model.process == "student_t",
            "model.warp=log": self.model.warp == "log",
            "train.precision=32": self.train.precision == 32,
        }
        return None if self.is_baseline else next(filter(gaussian_only.get, gaussian_only), None)

    def under(self, likelihood: str) -> Self:
        """A copy with this `model.likelihood`."""
        return self.model_copy(update={"model": self.model.under(likelihood)})

    def unused(self) -> set[str]:
        """The sections that the method ignores."""
        if self.is_baseline:
            return {"flow", "prior", "kernel", "train"}
        return {"flow": set(), "max_likelihood": {"flow", "prior"}}.get(self.method, {"flow"})

    def plugins(self) -> list[Plugin]:
        """The sections of the plugins that the method uses."""
        return [p for p in (self.prior, self.kernel, self.flow) if p.kind not in self.unused()]

    def shape(self) -> str:
        """The settings, as text, but for those in which the fits of one batch may differ."""
        free: dict[str, Any] = {"seed": True, "train": {"lr"}}
        if self.prior.name in TRIPLE_GAMMAS and not self.prior.is_own:
            free["prior"] = {"name", "a", "c"}
        classes = [id(plugin.factory) for plugin in self.plugins() if plugin.factory]
        return repr([self.model_dump(include=set(FitSettings.model_fields), exclude=free), classes])

    def completed(self) -> Self:
        """A copy with each plugin's defaults written out, in case a later version changes them."""
        return self.model_copy(update={p.key: p.completed() for p in self.plugins()})
