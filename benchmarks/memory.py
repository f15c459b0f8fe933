"""The peak memory of running processes."""

from pathlib import Path


def peak_mib(process):
    """Zero once it has ended. What `wait` reports would include the memory of its parent."""
    if process.poll() is not None:
        return 0
    status = Path(f"/proc/{process.pid}/status").read_text()
    return next((int(line.split()[1]) for line in status.split("\n") if "VmHWM" in line), 0) / 1024
