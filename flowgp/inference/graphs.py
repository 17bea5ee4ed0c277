"""Replay a training step as a CUDA graph, which saves launching its many small kernels."""

import contextlib
import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

Step = Callable[..., tuple[Tensor, ...]]
"""A function of tensors of fixed shapes, which changes any state in place."""
WARM_UP = 3
"""The eager calls before the capture. They create the optimiser's state and cuBLAS's handles."""


def replayed(step: Step, device: torch.device) -> Step:
    return Graph(step) if device.type == "cuda" else step


@functools.cache
def _stream(device: int) -> torch.cuda.Stream:
    """One for all captures, since cuBLAS keeps a workspace for each stream."""
    return torch.cuda.Stream(device)


class Graph:
    """Runs a step eagerly at first, and from then on replays its capture.

    A step that waits for the GPU, as that of a plugin which reads a value does, stays eager.
    """

    def __init__(self, step: Step) -> None:
        self.step, self.stream, self.calls = step, _stream(torch.cuda.current_device()), 0
        self.capturable = True
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        self.calls += 1
        if self.calls <= WARM_UP:
            return self._warm_up(inputs)
        if self.capturable and self.calls == WARM_UP + 1:
            self._capture(inputs)
        if self.graph is None:
            return self.step(*inputs)
        for static, given in zip(self.inputs, inputs, strict=True):
            static.copy_(given)
        self.graph.replay()
        return tuple(output.clone() for output in self.outputs)

    def _warm_up(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """An eager step on the stream of the capture. The last one decides on `capturable`."""
        mode = torch.cuda.get_sync_debug_mode()
        torch.cuda.synchronize()
        with torch.cuda.stream(self.stream), warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                outputs = self.step(*inputs)
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        torch.cuda.synchronize()
        self.capturable = not any("called a synchronizing" in str(note.message) for note in notes)
        return outputs

    def _capture(self, inputs: tuple[Tensor, ...]) -> None:
        """A capture computes nothing, so one that fails leaves the fit as it was."""
        graph, self.inputs = torch.cuda.CUDAGraph(), [given.clone() for given in inputs]
        # The outer block restores the stream, which a capture that fails does not.
        with contextlib.suppress(RuntimeError), torch.cuda.stream(self.stream):
            with torch.cuda.graph(graph, stream=self.stream, capture_error_mode="thread_local"):
                self.outputs = self.step(*self.inputs)
            self.graph = graph
