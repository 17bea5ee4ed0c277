"""A SQLite store in a project that has been moved or copied, or whose folder has an odd name."""

from pathlib import Path

from flowgp.files import whereabouts


def test_whereabouts_are_ordered_by_folder_and_then_by_length(tmp_path):
    places = [tmp_path / name for name in ("new/data/x", "new/x", "old/data/x", "x")]
    for place in places:
        place.mkdir(parents=True)
    near = [tmp_path / "new", tmp_path / ("too long" * 99), tmp_path / "new/data", tmp_path]
    assert list(whereabouts(Path("/gone/old/data/x"), near)) == places
