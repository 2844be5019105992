"""Print each requirement of the package and of its tests, pinned to the floor that it states."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]


def pins(requirements):
    for requirement in requirements:
        if extras := re.fullmatch(r"saeglm\[(.*)\]", requirement):
            for extra in extras[1].split(","):
                yield from pins(project["optional-dependencies"][extra])
        else:
            yield requirement.replace(">=", "==")


print(*pins([*project["dependencies"], "saeglm[test]"]), sep="\n")
