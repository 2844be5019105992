"""The R functions of this folder."""

from pathlib import Path

from saeglm.io.r_session import RCode

BRIDGE = RCode(*sorted(Path(__file__).parent.glob("*.R")))
