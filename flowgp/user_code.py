"""Import the user's own modules (those that no package installs), and snapshot their source.

A sweep stores the snapshot and sends it to its workers, so that all trials run the same code.
"""

import ast
import contextlib
import functools
import importlib
import importlib.abc
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from flowgp.errors import FlowGPError


class Module(NamedTuple):
    """The source of one of the user's modules."""

    path: Path
    """The user's file. A namespace package gets the path of `__init__.py`, and empty source."""
    source: bytes
    copy: Path | None = None
    """The file that has this source, if the user's own has another. Tracebacks show that one."""

    @property
    def is_package(self) -> bool:
        return self.path.name == "__init__.py"


@dataclass(eq=False)
class Snapshot(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):
    """A snapshot of modules by name, and an importer that loads them from it once activated.

    Each keeps its `__file__`, so that it finds the files beside it wherever those exist.
    """

    modules: dict[str, Module]

    def activate(self) -> None:
        """From now on, import these modules from the snapshot."""
        self._unload()
        sys.meta_path.insert(0, self)

    @contextlib.contextmanager
    def activated(self) -> Iterator[None]:
        """Within the block, import these modules from the snapshot."""
        self.activate()
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._unload()

    def reached(self, name: str) -> set[str]:
        """The snapshot's modules that importing `name` may run, directly or indirectly."""
        found, todo = set(), [name]
        while todo:
            if (name := todo.pop()) in self.modules and name not in found:
                found.add(name)
                todo += [name.rpartition(".")[0], *_imports(name, self.modules[name])]
        return found

    def _unload(self) -> None:
        for name in self.modules:
            sys.modules.pop(name, None)

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        if (module := self.modules.get(fullname)) is None:
            return None
        spec = ModuleSpec(fullname, self, origin=str(module.path))
        spec.submodule_search_locations = [str(module.path.parent)] if module.is_package else None
        spec.has_location = True
        return spec

    def get_filename(self, fullname: str) -> str:
        return str(self.modules[fullname].path)

    def source_to_code(self, data: Any, path: Any) -> CodeType:  # type: ignore[override]
        copies = (module.copy for module in self.modules.values() if str(module.path) == path)
        return compile(data, next(copies, None) or path, "exec", dont_inherit=True)

    def get_data(self, path: str) -> bytes:
        kept = (module.source for module in self.modules.values() if str(module.path) == path)
        return source if (source := next(kept, None)) is not None else Path(path).read_bytes()


def load(name: str) -> ModuleType:
    """Import a module from the working directory, or else from the Python path.

    The working directory goes last on the path, so that its other files shadow nothing.
    """
    top, here = name.partition(".")[0], str(Path.cwd())
    if top == "__main__":
        raise FlowGPError("Other processes cannot import a script or a notebook. Use a module.")
    if not _active_copy(top):
        sys.path += [here] * (here not in sys.path)
        importlib.invalidate_caches()
        spec, known = _in_working_directory(top), sys.modules.get(top)
        if spec and getattr(known, "__file__", None) != spec.origin:
            for stale in [each for each in sys.modules if each.partition(".")[0] == top]:
                del sys.modules[stale]
            module = sys.modules[top] = importlib.util.module_from_spec(spec)
            try:  # from the source: a cached file would miss an edit within the same second
                exec(compile(_read(spec).source, _path(spec), "exec"), vars(module))
            except BaseException:
                del sys.modules[top]
                raise
    return importlib.import_module(name)


def is_own(name: str) -> bool:
    """Whether the module is the user's own source, and not part of an installed package."""
    return bool(_active_copy(name) or _find_source(name, named=True))


def copies(names: Iterable[str]) -> Snapshot:
    """A snapshot of these modules and of all the user's own modules that they import."""
    found: dict[str, Module] = {}
    todo = [(name, True) for name in sorted(names)]
    while todo:
        name, named = todo.pop()
        parent = name.rpartition(".")[0]
        if name in found or not (module := _active_copy(name) or _find_source(name, named)):
            continue
        found[name] = module
        todo += [(parent, named)] * bool(parent)
        todo += [(other, False) for other in _imports(name, module)]
    return Snapshot(dict(sorted(found.items())))


def only_adds(before: bytes, after: bytes) -> bool:
    """Whether an edit leaves every statement of a module as it was, and defines only new names."""
    try:
        old, new = (ast.parse(source).body for source in (before, after))
    except (SyntaxError, ValueError):
        return False
    used = {"*", *(name for node in old for name in _names(node))}
    left = list(map(ast.dump, old))
    for node in new:
        if left and ast.dump(node) == left[0]:
            del left[0]
        elif not (defined := _defined(node)) or defined & used:
            return False
    return not left


def _defined(node: ast.AST) -> set[str]:
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return {name}
        case ast.Assign(targets=[ast.Name(id=name)]):
            return {name}
        case ast.Import(names=names) | ast.ImportFrom(names=names):
            return {alias.asname or alias.name for alias in names}
    return set()


def _names(node: ast.AST) -> set[str]:
    return _defined(node) | {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _active_copy(name: str) -> Module | None:
    finders = (finder for finder in sys.meta_path if isinstance(finder, Snapshot))
    return next((finder.modules[name] for finder in finders if name in finder.modules), None)


def _in_working_directory(name: str) -> ModuleSpec | None:
    """The module of this name in the working directory, unless it is an installed one."""
    local = PathFinder.find_spec(name, [str(Path.cwd())])
    if name == "flowgp" or not (local and local.origin and local.origin.endswith(".py")):
        return None
    other = PathFinder.find_spec(name, [path for path in sys.path if _is_installed(path)])
    if other and other.origin and _read(other).source == _read(local).source:
        return None
    if name in sys.stdlib_module_names or (other and other.origin):
        raise FlowGPError(f"{local.origin} has the name of an installed module. Rename it.")
    return local


def _find_source(name: str, named: bool) -> Module | None:
    """The module as it is on disk, if it is Python source outside the installed packages.

    `named` says that the config names it, and that it was not merely imported by another module.
    """
    top, *rest = name.split(".")
    if top == "flowgp" or not top.isidentifier() or (top in sys.stdlib_module_names and not named):
        return None
    spec = PathFinder.find_spec(top, [*sys.path, str(Path.cwd())])
    if named or not (spec and spec.origin and _is_installed(spec.origin)):
        spec = _in_working_directory(top) or spec
    for part in rest:
        folders = spec and spec.submodule_search_locations
        spec = PathFinder.find_spec(part, list(folders)) if folders else None
    if not spec or (path := _path(spec)).suffix != ".py" or _is_installed(str(path)):
        return None
    return None if _is_compiled(top, path) else _read(spec)


def _imports(name: str, module: Module) -> Iterator[str]:
    """Every name that may be a module that this one imports, also within a function."""
    package = name.split(".")[: None if module.is_package else -1]
    try:
        nodes = ast.walk(ast.parse(module.source))
    except (SyntaxError, ValueError):  # the import itself reports it
        return
    for node in nodes:
        match node:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=source, names=aliases, level=level):
                parts = package[: len(package) + 1 - level] if level else []
                yield (base := ".".join([*parts, *filter(None, [source])]))
                yield from (f"{base}.{alias.name}" for alias in aliases)
            case ast.Call(ast.Attribute(attr="import_module"), [ast.Constant(str(other))]):
                yield other


def _path(spec: ModuleSpec) -> Path:
    folders = list(spec.submodule_search_locations or [])
    return Path(spec.origin or Path(folders[0], "__init__.py")).absolute()


def _read(spec: ModuleSpec) -> Module:
    return Module(_path(spec), _path(spec).read_bytes() if spec.origin else b"")


def _is_installed(path: str) -> bool:
    return any(Path(path).resolve().is_relative_to(folder) for folder in _installed_folders())


def _is_compiled(top: str, path: Path) -> bool:
    """Whether the file's package has extension modules, which a snapshot cannot carry."""
    root = next((folder for folder in path.parents if folder.name == top), None)
    return root is not None and any(root.glob("*.so"))


@functools.cache
def _installed_folders() -> list[Path]:
    standard = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
    borrowed = [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    folders = [*standard, *site.getsitepackages(), site.getusersitepackages(), *borrowed]
    return [Path(folder).resolve() for folder in folders]
