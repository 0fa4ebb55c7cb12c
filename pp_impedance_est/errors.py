"""The errors that users are meant to read."""

from __future__ import annotations

FAULTS_SHOWN = 30  # a screenful
DEBUG = "PP_IMPEDANCE_EST_DEBUG"  # the environment variable that lets tracebacks through


class ImpedanceError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(ImpedanceError, ValueError):
    """Input that cannot be used. Each of `faults` names a place and a remedy."""

    def __init__(self, *faults: str) -> None:
        """Create the error from one message for each problem in the input, kept in `faults`."""
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        """Return the only message, or if there are several, their count and a list of up to 30."""
        if len(self.faults) == 1:
            return self.faults[0]
        shown = [f"- {fault}" for fault in self.faults[:FAULTS_SHOWN]]
        if len(self.faults) > FAULTS_SHOWN:
            shown.append(f"- and {len(self.faults) - FAULTS_SHOWN} more")
        return "\n".join([f"{len(self.faults)} faults in the input:", *shown])


class ConvergenceError(ImpedanceError, RuntimeError):
    """A solve that did not converge, and so has no result."""


class StorageError(ImpedanceError):
    """A work folder that cannot be written, or that the workers do not see."""


class DiskFull(StorageError, InputError):
    """A folder that has no room. It is an InputError like any other that cannot be written."""

    def __init__(self, folder: object) -> None:
        """Compose the message that names the folder on the full disk, and the remedy."""
        super().__init__(
            f"{folder}: cannot be written (the disk is full). Earlier results are unharmed. Make "
            "room or choose another folder, and run again."
        )
        self.args = (folder,)  # so that it can come back from a worker


class WorkerDied(Exception):
    """The end of a worker's process in the middle of a job."""


class FileKept(UserWarning):
    """The warning that a file which an output would have replaced has been given another name."""


def list_names(names: list[str], shown: int = 5) -> str:
    """Return the first `shown` names joined by commas, with "and N more" for the rest."""
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
