"""The copy that a sweep keeps of the user's YAML files, from which `extend` composes again."""

from pathlib import Path

from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery

from flowgp.config import source
from flowgp.config.loader import Loader
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError
from flowgp.files import write_with_folders
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep.composer import Composer

_FILE = "file://"


def keep(output_dir: OutputDir, loader: Loader) -> None:
    for place, text in loader.users_files.items():
        path = output_dir.root / "conf" / place
        if ".." not in Path(place).parts and not path.exists():
            write_with_folders(path, redact(text))


def composer(output_dir: OutputDir, config_dir: Path | None) -> Composer:
    """One that finds the sweep's own copies first, and then the user's folders as they are now."""
    source.register()
    copies, name = output_dir.root / "conf", output_dir.manifest.get("hydra", {}).get("config_name")
    search_path = create_config_search_path(f"{_FILE}{copies}" if copies.is_dir() else None)
    for place in _places(output_dir, config_dir):
        search_path.prepend("command-line", place, SearchPathQuery(provider="schema"))
    return Composer(Loader(search_path), name or "flowgp", source.HYDRA_SETTINGS)


def edited(output_dir: OutputDir, config_dir: Path | None) -> list[Path]:
    """The user's files that no longer are what the sweep has a copy of."""
    copies, found = output_dir.root / "conf", []
    folders = [Path(place.removeprefix(_FILE)) for place in _places(output_dir, config_dir)]
    for copy in sorted(copies.rglob("*.yaml")):
        paths = (folder / copy.relative_to(copies) for folder in folders)
        path = next(filter(Path.is_file, paths), None)
        if path and redact(path.read_text(encoding="utf-8")) != copy.read_text(encoding="utf-8"):
            found.append(path)
    return found


def _places(output_dir: OutputDir, config_dir: Path | None) -> list[str]:
    if config_dir and not config_dir.is_dir():
        raise FlowGPError(f"--config-dir {config_dir} is not a folder.")
    places = [f"{_FILE}{config_dir.absolute()}"] if config_dir else []
    for place in output_dir.manifest.get("hydra", {}).get("search_path", []):
        if place.startswith(_FILE):
            path = Path(place.removeprefix(_FILE))
            place = f"{_FILE}{next(output_dir.whereabouts(path), path)}"
        places.append(place)
    return places
