"""The config sections that choose a plugin. Their options are its constructor's arguments."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

from pydantic import ConfigDict, Field, PydanticUserError, TypeAdapter, ValidationError

from flowgp import registry
from flowgp.config.references import revealed
from flowgp.config.section import Section
from flowgp.errors import FlowGPError


class Plugin(Section):
    """A plugin's name and options. `factory` is set if Python code gave a class, not a name."""

    model_config = ConfigDict(extra="allow")
    kind: ClassVar[registry.Kind]
    supplied: ClassVar[tuple[str, ...]] = ()
    """The constructor's arguments that flowgp gives, and that are therefore no options."""
    name: str
    factory: registry.Factory | None = Field(default=None, exclude=True, repr=False)

    @property
    def key(self) -> str:
        return registry.KEYS[self.kind]

    @property
    def is_own(self) -> bool:
        """Whether it is the user's code, and not an entry point of some package."""
        return self.factory is not None or registry.is_reference(self.name)

    @property
    def is_foreign(self) -> bool:
        """Whether its code is from outside flowgp."""
        return self.is_own or not registry.find(self.kind, self.name).value.startswith("flowgp.")

    def load(self) -> registry.Factory:
        return self.factory or registry.load(self.kind, self.name)

    def completed(self) -> Self:
        """A copy with the constructor's default for each option that is not set."""
        values = self.model_dump()
        return type(self)(
            factory=self.factory, **values | defaults(self.kind, self.load()) | values
        )

    def build(self, *arguments: Any, **offered: Any) -> Any:
        """An instance with these options, which are checked against the constructor first.

        It also gets those of the `offered` arguments that it names.
        """
        factory = self.load()
        options = registry.named_by(factory, offered) | self.options()
        try:
            return registry.build(self.kind, factory, options, *arguments)
        except (Exception, SystemExit) as error:
            given = self.model_extra or {}  # without their secrets
            shown = " ".join(f"{self.key}.{key}={value}" for key, value in given.items())
            setting = f"{self.key}={self.name} {shown}".strip()
            reason = repr(error) if isinstance(error, SystemExit) else error
            raise FlowGPError(f"Cannot build {setting}: {reason}.") from error

    def options(self) -> dict[str, Any]:
        """The options, checked against the plugin's arguments and converted to their types."""
        parameters = registry.parameters(self.kind, self.load())
        named = {p.name: p for p in parameters if p.kind != p.VAR_KEYWORD}
        options = revealed(self.model_extra or {})
        for key, value in (self.model_extra or {}).items():
            setting = f"{self.key}.{key}={value}"
            if key in named:
                options[key] = _convert(named[key], options[key], setting)
            elif len(named) == len(parameters):
                own = [k for k in type(self).model_fields if k not in Plugin.model_fields]
                known = ", ".join(f"{self.key}.{k}" for k in [*own, *named]) or "none"
                raise FlowGPError(
                    f"{setting} is not an option of {self.key}={self.name}. Its options: {known}."
                )
        for key in required(self.kind, self.load()):
            if key not in options:
                raise FlowGPError(f"{self.key}={self.name} needs a value for {self.key}.{key}.")
        return options


class Flow(Plugin):
    """The `flow` section: the kind of layer, how many are stacked, and the layer's options."""

    kind: ClassVar[registry.Kind] = "flow"
    supplied: ClassVar[tuple[str, ...]] = ("index",)
    name: str = "sylvester"
    layers: int = Field(default=2, ge=0)
    """How many layers the flow stacks before `train.last_layer`. With 0, only that one is
    trained."""


class Kernel(Plugin):
    """The `kernel` section: the kernel's name and options."""

    kind: ClassVar[registry.Kind] = "kernel"
    name: str = "se"


class Prior(Plugin):
    """The `prior` section: the shrinkage prior's name and options."""

    kind: ClassVar[registry.Kind] = "prior"
    name: str = "balanced"


class Generated(Plugin):
    """A data set from a function `make(seed, **options)`. Its options are further keys."""

    kind: ClassVar[registry.Kind] = "dataset"
    seed: int = Field(default=0, ge=0, lt=2**32)
    """The seed that the function is called with."""

    def bound(self) -> Callable[[], Any]:
        """The function with its seed and options bound, ready to call without arguments."""
        make, options = self.load(), self.options()
        for call in (
            functools.partial(make, seed=self.seed, **options),
            functools.partial(make, self.seed, **options),
        ):
            with contextlib.suppress(TypeError):
                inspect.signature(make).bind(*call.args, **call.keywords)
                return call
        raise FlowGPError(f"data={self.name} must take a seed: make(seed, **options).")


PLUGINS: dict[registry.Kind, type[Plugin]] = {p.kind: p for p in (Flow, Kernel, Prior, Generated)}


def defaults(kind: registry.Kind, factory: registry.Factory) -> dict[str, Any]:
    """The constructor's defaults that YAML can hold: None, numbers, text and lists of those."""
    return {
        p.name: list(p.default) if isinstance(p.default, tuple) else p.default
        for p in _options(kind, factory)
        if _is_plain(p.default)
    }


def required(kind: registry.Kind, factory: registry.Factory) -> list[str]:
    """The options without a default."""
    return [p.name for p in _options(kind, factory) if p.default is p.empty]


def _options(kind: registry.Kind, factory: registry.Factory) -> list[inspect.Parameter]:
    """The named arguments, but for those that flowgp gives or has a key of its own for."""
    taken = {*PLUGINS[kind].model_fields, *PLUGINS[kind].supplied}
    found = registry.parameters(kind, factory)
    return [p for p in found if p.kind != p.VAR_KEYWORD and p.name not in taken]


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _convert(parameter: inspect.Parameter, value: Any, setting: str) -> Any:
    """Convert `value` to the parameter's annotated type, or else to the type of its default."""
    expected, default = parameter.annotation, parameter.default
    if value is None and default is None:
        return None
    if expected is parameter.empty or isinstance(expected, str):
        guesses = {int: int | float, float: float, bool: bool, tuple: tuple}
        expected = guesses.get(type(default), Any)
    try:
        return _adapter(expected).validate_python(value)
    except (PydanticUserError, TypeError):  # a type that pydantic cannot check
        return value
    except ValidationError as error:
        reason = error.errors()[0]["msg"].replace("Input should", "it should")
        raise FlowGPError(f"{setting} is not valid: {reason}.") from None


_adapter = functools.cache(TypeAdapter)
