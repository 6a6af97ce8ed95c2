"""Captures features and logits, one step at a time. No hook stays on the model between steps."""

from contextlib import ExitStack

from torch import nn

from lightning_dufp.bank.limits import require_width
from lightning_dufp.capture import earlier
from lightning_dufp.capture.compiled import uncompiled
from lightning_dufp.capture.recorder import Recorder, named_modules, require_module
from lightning_dufp.capture.wiring import Captured, Request, Wiring, discover, extract
from lightning_dufp.errors import DuFPError


def check_request(model: nn.Module, request: Request) -> None:
    modules = named_modules(model)
    for argument, name in (
        ("head", request.head),
        ("layer", request.layer),
        *(("layer", n) for n in request.earlier or ()),
    ):
        if name is not None:
            require_module(name, modules, argument)


class Tap:
    """The first step is watched whole, to find the wiring; later ones only where it matters.

    ``eager`` runs compiled code uncompiled while the hooks are on.
    """

    def __init__(self, model: nn.Module, request: Request, eager: bool = True) -> None:
        check_request(model, request)
        self.wiring: Wiring | None = None
        self._modules = named_modules(model)
        self._request, self._eager = request, eager
        self._widths: list[int] | None = None
        self._last_to_run: str | None = None
        self._recorder: Recorder | None = None
        self._undo = ExitStack()

    def begin(self, stop_early: bool = False) -> None:
        """With ``stop_early``, the step is ended by ``StepDone`` as soon as all is captured."""
        self.unhook()
        if self._eager:
            self._undo.enter_context(uncompiled())
        if (wiring := self.wiring) is not None:
            stop_after = self._last_to_run if stop_early else None
            self._recorder = Recorder(
                self._modules, wiring.watched, wiring.head, wiring.layer, wiring.earlier, stop_after
            )
        else:
            request = self._request
            pooled = earlier.candidates(self._modules) if request.earlier is None else request.earlier
            # A hook would take a transformer layer off its fused path, and change the last bits of its output.
            fused = earlier.fused_prefixes(self._modules)
            named = {request.head, request.layer, *pooled}
            watched = [name for name in self._modules if name in named or not f"{name}.".startswith(fused)]
            self._recorder = Recorder(self._modules, watched, request.head, request.layer, pooled)
        self._undo.callback(self._recorder.remove)

    def unhook(self) -> None:
        self._undo.close()

    def end(self) -> Captured:
        self.unhook()
        seen, self._recorder = self._recorder, None
        assert seen is not None
        wiring = self.wiring or discover(seen, self._request, self._modules)
        captured = extract(seen, wiring, self._modules)
        widths = [layer.shape[1] for layer in (*captured.layers, captured.logits)]
        if self._widths is None:
            require_width(max(widths[:-1]))
            self.wiring, self._widths = wiring, widths
            self._last_to_run = [name for name in seen.flat_outputs if name in wiring.watched][-1]
        elif widths != self._widths:
            raise DuFPError(
                f"The feature and logit widths changed from {self._widths} to {widths} between batches. "
                "Point `layer=` at a module that comes after pooling."
            )
        return captured
