"""The copy of the user's YAML presets that a sweep keeps in `conf/`, for `extend` to compose."""

from pathlib import Path

from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery

from flowgp.config import source
from flowgp.config.loader import Loader
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError
from flowgp.files import write_with_folders
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep.config_cache import ConfigCache

_FILE = "file://"


def copy_into(output_dir: OutputDir, loader: Loader) -> None:
    """Copy the user's files that `loader` has read, unless the folder has them already."""
    for entry, text in loader.users_files.items():
        path = output_dir.root / "conf" / entry
        if ".." not in Path(entry).parts and not path.exists():
            write_with_folders(path, redact(text))


def config_cache(output_dir: OutputDir, config_dir: Path | None) -> ConfigCache:
    """A cache whose search path has the sweep's copies first, and then the user's folders."""
    source.register()
    copies, name = output_dir.root / "conf", output_dir.manifest.get("hydra", {}).get("config_name")
    search_path = create_config_search_path(f"{_FILE}{copies}" if copies.is_dir() else None)
    for entry in _search_path_entries(output_dir, config_dir):
        search_path.prepend("command-line", entry, SearchPathQuery(provider="schema"))
    return ConfigCache(Loader(search_path), name or "flowgp", source.HYDRA_SETTINGS)


def edited(output_dir: OutputDir, config_dir: Path | None) -> list[Path]:
    """The user's files that differ from the sweep's copies of them."""
    copies, found = output_dir.root / "conf", []
    folders = [
        Path(entry.removeprefix(_FILE)) for entry in _search_path_entries(output_dir, config_dir)
    ]
    for copy in sorted(copies.rglob("*.yaml")):
        paths = (folder / copy.relative_to(copies) for folder in folders)
        path = next(filter(Path.is_file, paths), None)
        if path and redact(path.read_text(encoding="utf-8")) != copy.read_text(encoding="utf-8"):
            found.append(path)
    return found


def _search_path_entries(output_dir: OutputDir, config_dir: Path | None) -> list[str]:
    if config_dir and not config_dir.is_dir():
        raise FlowGPError(f"--config-dir {config_dir} is not a folder.")
    entries = [f"{_FILE}{config_dir.absolute()}"] if config_dir else []
    for entry in output_dir.manifest.get("hydra", {}).get("search_path", []):
        if entry.startswith(_FILE):
            path = Path(entry.removeprefix(_FILE))
            entry = f"{_FILE}{next(output_dir.find_moved(path), path)}"
        entries.append(entry)
    return entries
