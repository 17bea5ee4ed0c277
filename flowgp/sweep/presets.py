"""The copy of the user's YAML presets that a sweep keeps in `conf/`, for `extend` to compose."""

from pathlib import Path

import yaml

from flowgp.config import overrides
from flowgp.config.catalog import CONF, GLOBAL, Catalog, Config
from flowgp.config.loader import Loader
from flowgp.config.references import masked
from flowgp.errors import FlowGPError
from flowgp.files import write_with_folders
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep.config_cache import ConfigCache

_FILE = "file://"


def copy_into(output_dir: OutputDir, loader: Loader) -> None:
    """Copy the user's files that `loader` has read, unless the folder has them already."""
    for entry, file in loader.catalog.users_files.items():
        path = output_dir.root / "conf" / f"{entry}.yaml"
        if ".." not in Path(entry).parts and not path.exists():
            write_with_folders(path, _copy(file, Path(entry)))


def config_cache(output_dir: OutputDir, config_dir: Path | None) -> ConfigCache:
    """A cache that finds the sweep's copies first, and then the files in the user's folders."""
    stored = output_dir.manifest.get("hydra", {})
    folders = [output_dir.root / "conf", CONF, *_folders(output_dir, config_dir)]
    packages = [entry for entry in stored.get("search_path", []) if not entry.startswith(_FILE)]
    catalog = Catalog(folders, (stored.get("config_name") or "flowgp").removesuffix(".yaml"))
    return ConfigCache(Loader(catalog), [f"hydra.searchpath={overrides.text(packages)}"])


def edited(output_dir: OutputDir, config_dir: Path | None) -> list[Path]:
    """The user's files that differ from the sweep's copies of them."""
    copies, folders, found = output_dir.root / "conf", _folders(output_dir, config_dir), []
    for copy in sorted(copies.rglob("*.yaml")):
        entry = copy.relative_to(copies)
        path = next(filter(Path.is_file, (folder / entry for folder in folders)), None)
        if path and not _is_copy(copy, path, entry):
            found.append(path)
    return found


def _is_copy(copy: Path, file: Path, entry: Path) -> bool:
    try:
        return _copy(file, entry) == _copy(copy, entry)
    except yaml.YAMLError:
        return False


def _copy(file: Path, entry: Path) -> str:
    """The file's text. If that may hold a secret, its values are written anew without any."""
    text, (values, package) = file.read_text(encoding="utf-8"), Config.read(file)
    key = "" if package == GLOBAL else package or ".".join(entry.parent.parts)
    if (safe := overrides.hidden(values, key, stored=True)) == values and masked(text) == text:
        return text
    header = f"# @package {package}\n" if package else ""
    return header + yaml.safe_dump(safe, sort_keys=False, allow_unicode=True)


def _folders(output_dir: OutputDir, config_dir: Path | None) -> list[Path]:
    if config_dir and not config_dir.is_dir():
        raise FlowGPError(f"--config-dir {config_dir} is not a folder.")
    entries = output_dir.manifest.get("hydra", {}).get("search_path", [])
    paths = (Path(entry.removeprefix(_FILE)) for entry in entries if entry.startswith(_FILE))
    moved = [next(output_dir.find_moved(path), path) for path in paths]
    return [config_dir.absolute(), *moved] if config_dir else moved
