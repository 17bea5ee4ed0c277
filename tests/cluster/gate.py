"""A flow plugin that holds trials in mid-fit, so that a test decides what runs when."""

import json
from pathlib import Path

from tests.support import package

SOURCE = '''
import pathlib, platform, time

from flowgp.flows.planar import Planar


class Gated(Planar):
    """The planar flow, which stops soon after its first checkpoint until it is let through."""

    def __init__(self, dim: int, gate: str = "") -> None:
        super().__init__(dim)
        self.gate, self.calls = gate, 0

    def forward(self, z):
        self.calls += len(z) == 12  # the draws of a step after the warm start
        if len(z) == 12 and self.calls == 5:
            ticket = pathlib.Path(self.gate, f"{platform.node()}-{time.monotonic_ns()}")
            ticket.touch()
            while ticket.exists() and not ticket.with_name("open").exists():
                time.sleep(0.05)
        return super().forward(z)
'''


def install(site):
    return package(site, "gated-flow", SOURCE, flows={"gated": "Gated"})


class Gate:
    def __init__(self, folder):
        self.folder = folder
        self.overrides = ["flow=gated", "flow.layers=1", f"flow.gate={folder}"]

    def held(self, machine="*"):
        """A ticket for each trial that waits on that machine. Deleting one lets its trial on."""
        return list(self.folder.glob(f"{machine}-*"))

    def open(self):
        (self.folder / "open").touch()


def infos(output_dir):
    """Where and when each trial ran, in the order of the rows of results.csv."""
    folders = sorted(Path(output_dir, "trials").iterdir(), key=lambda path: int(path.name))
    return [json.loads((folder / "info.json").read_text()) for folder in folders]
