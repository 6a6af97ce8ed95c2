"""The packages, the devices and the room on this machine."""

import platform
import shutil
from contextlib import suppress
from importlib import metadata

import torch

from lightning_dufp import __version__
from lightning_dufp.bank.limits import memory_bytes
from lightning_dufp.bank.scratch import scratch_folder

_PACKAGES = (
    "pytorch-lightning",
    "lightning",
    "torchmetrics",
    "numpy",
    "safetensors",
    "fsspec",
    "s3fs",
    "gcsfs",
    "adlfs",
)


def faiss_packages() -> dict[str, str]:
    """The installed packages that supply the module ``faiss``, with their versions."""
    found = {str(package.metadata["Name"]).lower().replace("_", "-"): package for package in metadata.distributions()}
    return {
        name: package.version
        for name, package in sorted(found.items())
        if name == "faiss" or name.startswith(("faiss-cpu", "faiss-gpu"))
    }


def versions() -> dict[str, str]:
    found = {"lightning-dufp": __version__, "python": platform.python_version(), "torch": str(torch.__version__)}
    if torch.version.cuda:
        found["cuda"] = torch.version.cuda
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | faiss_packages()


def clashes() -> list[str]:
    if len(names := list(faiss_packages())) < 2:
        return []
    return [
        f"{' and '.join(names)} clash, because they overwrite each other's files. "
        f"Run `pip uninstall {' '.join(names)}`, and then install only one of them."
    ]


def devices() -> list[torch.device]:
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)]
    return [torch.device("cpu"), *gpus, *([torch.device("mps", 0)] if torch.backends.mps.is_available() else [])]


def describe(device: torch.device) -> str:
    try:
        if device.type == "cuda":
            return f"{torch.cuda.get_device_name(device)}, {torch.cuda.mem_get_info(device)[1] / 1e9:.1f} GB"
        if device.type == "mps":
            return f"Apple GPU, {torch.mps.recommended_max_memory() / 1e9:.1f} GB"
    except Exception as error:  # Its trial will tell more.
        return f"does not answer ({error})"
    return f"{platform.machine()}, {memory_bytes() / 1e9:.1f} GB"


def scratch_disk() -> str:
    if (folder := scratch_folder(0)) is None:
        return "none has room, so each process keeps its own bank in memory"
    return f"{folder}, {shutil.disk_usage(folder).free / 1e9:.1f} GB free"
