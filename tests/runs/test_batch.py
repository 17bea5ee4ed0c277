"""Several trials as one batch, in this process."""

import time

import pytest

from flowgp import batching
from flowgp.config.run import RunConfig
from flowgp.data.sources import read_source
from flowgp.errors import warn
from flowgp.inference.result import Progress
from flowgp.runs import trial

DATA = {"name": "simulated", "n": 30, "d": 4, "sparsity": 0.5, "n_test": 20}


class Turn(batching.Request):
    """Lets the other fits of the batch run."""

    stage = 0

    def shape(self):
        return None

    def capacity(self):
        return 16

    @classmethod
    def answer(cls, requests):
        return [None] * len(requests)


def test_each_fit_has_its_own_notes_error_and_share_of_the_time(monkeypatch):
    real, heard = trial.fitting, []

    def fitting(x, y, settings, on_progress, *arguments, **options):
        assert options["fits"] == 4
        model = yield from real(x, y, settings, on_progress, *arguments, **options)
        yield Turn()
        warn(f"I am {settings.seed}.")
        if settings.seed == 1:
            raise KeyError("mine")
        on_progress(Progress(1, 2, seconds=1001 if settings.seed == 2 else 999), lambda: model)
        if settings.seed == 3:
            clock = time.perf_counter
            monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1001)
        yield Turn()
        return model

    monkeypatch.setattr(trial, "fitting", fitting)
    configs = [RunConfig(data=DATA, train={"steps": 20}, seed=seed) for seed in range(4)]
    reporting = trial.TrialCallbacks(lambda *_: None, note=heard.append)
    jobs = [trial.Job(config, read_source(config.data), reporting) for config in configs]
    ended = dict(trial.execute_batch(jobs, 1, timeout=1000))

    assert list(ended)[:2] == [1, 2]
    assert [ended[k].cause for k in range(4)] == [None, "error", "timeout", "timeout"]
    assert "KeyError: 'mine'" in ended[1].info.traceback
    assert ended[2].result.error == "Timed out after cluster.timeout=1000 s."
    for k in range(4):
        assert [note for note in ended[k].info.notes if "I am" in note] == [f"I am {k}."]
        assert f"I am {k}." in heard
    monkeypatch.undo()
    alone = trial.execute(*jobs[0], threads=1)
    assert ended[0].result.lpds == pytest.approx(alone.result.lpds, abs=0.002)
