"""Captures features and logits, one step at a time. No hook outlives a step."""

from collections.abc import Collection
from contextlib import ExitStack

from torch import nn

from lightning_dufp.bank.limits import require_width
from lightning_dufp.capture import earlier
from lightning_dufp.capture.compiled import compiled_parts, hides, uncompiled
from lightning_dufp.capture.discovery import discover
from lightning_dufp.capture.extraction import extract
from lightning_dufp.capture.modules import named_modules, require_module
from lightning_dufp.capture.recorder import Recorder, Seen, Wanted
from lightning_dufp.capture.wiring import Captured, Request, Wiring
from lightning_dufp.errors import DuFPError


def check_request(model: nn.Module, request: Request) -> None:
    modules = named_modules(model)
    for argument, name in (("head", request.head), *(("layer", x) for x in (request.layer, *(request.earlier or ())))):
        if name is not None:
            require_module(name, modules, argument)


class Tap:
    """Until its ``wiring`` is known, a step is explored whole; after that it is watched only where it matters.

    ``expected`` names the modules that are likely to matter. Compiled parts that hold none of them stay compiled.
    """

    def __init__(
        self, model: nn.Module, request: Request, wiring: Wiring | None = None, expected: Collection[str] = ()
    ) -> None:
        check_request(model, request)
        self.request, self.wiring, self.modules = request, wiring, named_modules(model)
        self._compiled, self._expected = compiled_parts(model), expected
        self._widths: list[int] | None = None
        self._recorder: Recorder | None = None
        self._undo = ExitStack()

    def begin(self, batch: object = None, inspect: bool = False, training: bool = False) -> None:
        """A ``training`` step is never uncompiled, since that would change the weights' last digits."""
        self.unhook()
        exploring = self.wiring is None
        wanted = self._everything() if self.wiring is None else self.wiring.wanted
        needed = self._expected if exploring else wanted.names
        opaque: list[str] = []
        if self._compiled and needed and not hides(self._compiled, needed):
            opaque = [name for name in self.modules if hides(self._compiled, [name])]
        elif not training:
            self._undo.enter_context(uncompiled())
        self._recorder = Recorder(self.modules, wanted, batch, inspect or exploring)
        self._undo.enter_context(self._recorder.listening(bool(self._compiled), opaque))

    @property
    def keeps_compilation(self) -> bool:
        """Whether a step can be watched and still run just as it would without us."""
        return not self._compiled or (self.wiring is not None and not hides(self._compiled, self.wiring.wanted.names))

    def unhook(self) -> None:
        self._undo.close()

    def stop(self, returned: object = None) -> Seen:
        self.unhook()
        recorder, self._recorder = self._recorder, None
        assert recorder is not None
        recorder.seen.returned = returned
        return recorder.seen

    def read(self, seen: Seen, span: int = 2) -> Captured:
        wiring = self.wiring or discover(seen, self.request, self.modules, span)
        captured = extract(seen, wiring, self.modules)
        widths = [*(layer.shape[1] for layer in captured.layers), captured.width]
        if self._widths is None:
            require_width(max(widths[:-1]))
        elif widths != self._widths:
            raise DuFPError(
                f"The feature and logit widths changed from {self._widths} to {widths} between batches. "
                "Point `layer=` at a module that comes after pooling."
            )
        self.wiring, self._widths = wiring, widths
        return captured

    def end(self) -> Captured:
        return self.read(self.stop())

    def _everything(self) -> Wanted:
        request = self.request
        names = earlier.candidates(self.modules) if request.earlier is None else request.earlier
        return Wanted(None, request.layer, {name: request.axes.get(name) for name in names}, named_head=request.head)
