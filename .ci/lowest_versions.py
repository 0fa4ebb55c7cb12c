"""Print pip constraints that hold each dependency at the lowest version that setup.cfg allows."""

import re
import sys
from configparser import ConfigParser
from pathlib import Path

_FLOOR = re.compile(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\w.]+)")


def main() -> None:
    setup = ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    listed = setup["options"]["install_requires"] + setup["options.extras_require"]["fleet"]
    for requirement in filter(None, listed.splitlines()):
        floor = _FLOOR.match(requirement)
        if floor is None:
            sys.exit(f"setup.cfg: {requirement} has no lowest version. Give one with >=.")
        print(f"{floor[1]}=={floor[2]}")


if __name__ == "__main__":
    main()
