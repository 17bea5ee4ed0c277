"""The imports that flowgp's own processes defer still work for any code that uses them."""

import subprocess
import sys

import pytest

USES = """
import sys
from flowgp import deferral

deferral.install()
import lightning, torch, torchmetrics
from lightning.pytorch.utilities.compile import _maybe_unwrap_optimized

class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))

    def training_step(self, batch):
        return self.weight * batch

    def on_train_batch_start(self, *_):
        self.log("weight", self.weight.item())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.25)

def trained(module):
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **options)
    trainer.fit(module, torch.ones(2))
    return round(module.weight.item(), 4), round(trainer.callback_metrics["weight"].item(), 4)

assert trained(Module()) == (0.5, 0.75)
assert not {"torch._dynamo", "scipy.signal", "matplotlib"} & sys.modules.keys()

metric = torchmetrics.MeanMetric()
metric.update(3.0)
_, axes = metric.plot()
assert list(axes.lines[0].get_ydata()) == [3]

import scipy.signal
assert list(scipy.signal.convolve([1, 1], [1, 1])) == [1, 2, 1]

@torch.compiler.disable
def is_compiling():
    return torch.compiler.is_compiling()

both = torch.compile(lambda: (torch.compiler.is_compiling(), is_compiling()), backend="eager")
assert both() == (True, False)

graphs, module = [], Module()
compiled = torch.compile(module, backend=lambda graph, _: graphs.append(graph) or graph)
assert _maybe_unwrap_optimized(compiled) is module
assert trained(module) == (0.5, 0.75) and graphs
"""


@pytest.mark.slow
def test_training_needs_none_of_the_deferred_modules_and_each_of_them_works(tmp_path):
    subprocess.run([sys.executable, "-c", USES], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_a_users_program_is_left_as_it_is(tmp_path):
    script = """
import builtins, gc
before = builtins.__import__, gc.get_threshold()
from flowgp import FlowGPRegressor, run_sweep
from flowgp.cli.main import main
import flowgp.runs.trial
assert main(["--version"]) == 0 and (builtins.__import__, gc.get_threshold()) == before
print("still here")
"""
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said.endswith("still here\n")
