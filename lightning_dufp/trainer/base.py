"""A ``Callback`` that both of Lightning's namespaces accept."""

import importlib.util
from typing import TYPE_CHECKING

import pytorch_lightning

if TYPE_CHECKING or importlib.util.find_spec("lightning") is None:
    Callback = pytorch_lightning.Callback
else:
    try:
        import lightning.pytorch
    except ImportError:  # Another package of that name, or a folder beside the user's script.
        Callback = pytorch_lightning.Callback
    else:

        class Callback(pytorch_lightning.Callback, lightning.pytorch.Callback):
            pass
