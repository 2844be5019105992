"""Rerun a published study: ``python -m saeglm.studies hospitals|labour-force|nepal``."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from saeglm.errors import SaeglmError
from saeglm.studies._papers import hospitals, labour_force, nepal

_STUDIES = {"hospitals": hospitals, "labour-force": labour_force, "nepal": nepal}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study named in `argv`, and print its report."""
    parser = argparse.ArgumentParser("python -m saeglm.studies", description="Rerun a study.")
    commands = parser.add_subparsers(dest="study", required=True)
    for name, study in _STUDIES.items():
        command = commands.add_parser(
            name,
            help=str(study.__doc__).splitlines()[0],
            description=study.__doc__,
            formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        )
        command.add_argument(
            "--output", type=Path, default=f"{name}-study", help="folder for the report and figures"
        )
        command.add_argument("--seed", type=int, default=1, help="seed of the whole study")
        study.add_arguments(command)
    arguments = parser.parse_args(argv)

    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        report = _STUDIES[arguments.study].run(arguments)
        (arguments.output / "report.md").write_text(report + "\n", encoding="utf-8")
    except (SaeglmError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"{report}\n\nThe report, tables and figures are in {arguments.output}.")


if __name__ == "__main__":
    main()
