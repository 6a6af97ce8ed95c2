from pathlib import Path


def file_behind(tensor):
    """The file that a tensor is mapped from, by Linux's own account, or "" for ordinary memory."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, _, _, _, _, *name = line.split(maxsplit=5)
        start, end = (int(address, 16) for address in span.split("-"))
        if start <= tensor.data_ptr() < end:
            return name[0] if name and name[0].startswith("/") else ""
    raise AssertionError("the tensor is nowhere")
