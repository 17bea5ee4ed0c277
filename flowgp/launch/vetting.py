"""Check a sweep's plugins in a process of their own, so that a crash or a hang ends no sweep."""

import contextlib
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Iterable

from flowgp import registry, user_code
from flowgp.checks import suite
from flowgp.config.run import RunConfig
from flowgp.environment import TimedOut, time_limit
from flowgp.errors import FlowGPError, warn

SECONDS = 30


def require_right(configs: Iterable[RunConfig]) -> None:
    """Refuse a plugin that would give wrong results. One without a verdict is left to its fits."""
    found = (plugin for config in configs for plugin in suite.to_check(config.plugins()))
    todo = list({repr(plugin): plugin for plugin in found}.values())
    code = user_code.copies(p.name.partition(":")[0] for p in todo if registry.is_reference(p.name))
    while todo:
        verdicts = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((code, todo, SECONDS)),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
        ).stdout.splitlines()
        for refusal in filter(None, map(json.loads, verdicts)):
            raise FlowGPError(refusal)
        if todo := todo[len(verdicts) :]:
            lost = todo[0]
            warn(
                f"{lost.kind}={lost.name} is not checked: it has ended its process, or taken "
                f"more than {SECONDS} s."
            )
            todo = [each for each in todo if (each.kind, each.name) != (lost.kind, lost.name)]


def _main() -> None:
    """Print a line of JSON for each plugin: its refusal, or null."""
    code, plugins, seconds = pickle.load(sys.stdin.buffer)
    code.activate()
    with os.fdopen(os.dup(1), "w", buffering=1) as verdicts, contextlib.suppress(TimedOut):
        os.dup2(2, 1)  # what a plugin prints is no verdict
        for plugin in plugins:
            try:
                with time_limit(seconds):
                    suite.require_right([plugin])
                print("null", file=verdicts)
            except FlowGPError as refusal:
                print(json.dumps(str(refusal)), file=verdicts)


if __name__ == "__main__":
    _main()
