"""The first promise: a program that was written for a release keeps working."""

import re

import flowgp
from flowgp.config.migration import REMOVED
from flowgp.model import container
from flowgp.runs import output_dir
from tests.compatibility.surface import RELEASED, surface


def is_of_a_removed_key(line):
    return line.startswith("config ") and re.sub("=.*", "", line.split()[-1]) in REMOVED


def test_every_public_name_of_every_release_is_still_offered(cli):
    offered = surface()  # `cli` undoes what its commands do to this process
    records = {path.name: path.read_text().splitlines() for path in RELEASED.glob("surface-*.txt")}
    lost = {
        name: [line for line in lines if line not in offered and not is_of_a_removed_key(line)]
        for name, lines in records.items()
    }
    assert not any(lost.values()), lost


def test_a_release_has_its_record_and_a_file_of_each_format():
    names = [f"surface-{flowgp.__version__}.txt", f"model-{container.FORMAT}.flowgp"]
    for name in [*names, f"sweep-{output_dir.FORMAT}"]:
        assert ".dev" in flowgp.__version__ or (RELEASED / name).exists()
