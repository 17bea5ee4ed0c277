"""The copy that a sweep keeps of the user's YAML files, from which `extend` composes again."""

from pathlib import Path

from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery

from flowgp.config import source
from flowgp.config.loader import Loader
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError
from flowgp.files import whereabouts, write_with_folders
from flowgp.runs.output import Output
from flowgp.sweep.composer import Composer


def keep(output: Output, loader: Loader) -> None:
    for place, text in loader.users_files.items():
        path = output.root / "conf" / place
        if ".." not in Path(place).parts and not path.exists():
            write_with_folders(path, redact(text))


def composer(output: Output, config_dir: Path | None) -> Composer:
    """One that finds the sweep's own copies first, and then the user's folders as they are now."""
    source.register()
    stored, copies = output.manifest.get("hydra", {}), output.root / "conf"
    if config_dir and not config_dir.is_dir():
        raise FlowGPError(f"--config-dir {config_dir} is not a folder.")
    places = [f"file://{config_dir.absolute()}"] if config_dir else []
    for place in stored.get("search_path", []):
        if (
            place.startswith("file://")
            and not (path := Path(place.removeprefix("file://"))).exists()
        ):
            place = f"file://{next(whereabouts(path, output.surroundings()), path)}"
        places.append(place)
    search_path = create_config_search_path(f"file://{copies}" if copies.is_dir() else None)
    for place in places:
        search_path.prepend("command-line", place, SearchPathQuery(provider="schema"))
    return Composer(Loader(search_path), stored.get("config_name", "flowgp"), source.HYDRA_SETTINGS)
