"""The first promise: a program that was written for a release keeps working."""

import flowgp
from tests.compatibility.surface import RELEASED, surface


def test_every_public_name_of_every_release_is_still_offered(cli):
    offered = surface()  # `cli` undoes what its commands do to this process
    records = {path.name: path.read_text().splitlines() for path in RELEASED.glob("surface-*.txt")}
    lost = {name: sorted(set(lines) - offered) for name, lines in records.items()}
    assert not any(lost.values()), lost


def test_this_version_has_its_record():
    assert (RELEASED / f"surface-{flowgp.__version__}.txt").exists()
