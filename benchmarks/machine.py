"""What a benchmark ran on."""

import platform
import re
from pathlib import Path

import torch


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    processor = named[1] if named else platform.processor()
    return f"{processor}, {torch.get_num_threads()} thread(s), {gpu}, torch {torch.__version__.split('+')[0]}"


def peak_bytes() -> int:
    """The most memory that this process has held so far. Linux only."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
