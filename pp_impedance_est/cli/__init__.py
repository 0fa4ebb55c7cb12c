"""The command line.

1. `options`: declare the shared flags, and turn their text into the library's arguments.
2. `commands`: call the library, write and print the result, and set the exit code.
3. `demo`, `american`: make the wrong models and simulated readings of the `demo` command.
"""

from .commands import main

__all__ = ["main"]
