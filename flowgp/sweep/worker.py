"""What runs on a Ray worker. It needs no file: the job comes in and the outcome goes out by Ray."""

import os
from dataclasses import dataclass
from typing import Any

import ray
from ray import tune

from flowgp.config.run import RunConfig
from flowgp.data.sources import Source, source_key
from flowgp.sweep.search import SCORE

USER_HOME = "FLOWGP_USER_HOME"


@dataclass(eq=False)
class Parcel:
    """Tune keeps each trial's config and last result for ever. The driver empties this instead."""

    content: Any

    def take(self) -> Any:
        content, self.content = self.content, None
        return content

    def __repr__(self) -> str:
        return "parcel"


def run_trial(parameters: dict[str, Parcel], sources: dict[str, Source]) -> None:
    if USER_HOME in os.environ:  # only Ray's own processes need the private one
        os.environ["HOME"] = os.environ[USER_HOME]
    if not ray.get_gpu_ids():  # Ray would leave it all the node's GPUs, which others have reserved
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    from flowgp.runs.trial import Hooks, execute

    text, cpus, checkpoint = parameters["job"].take()
    config = RunConfig.model_validate_json(text)
    hooks = Hooks(lambda *state: tune.report({"saved": Parcel(state)}))
    if config.search.asha:
        hooks.validate = lambda step, score: tune.report({"step": step, SCORE: score})
    outcome = execute(config, sources[source_key(config.data)], hooks, checkpoint, cpus)
    tune.report({"outcome": Parcel(outcome), "done": True})
