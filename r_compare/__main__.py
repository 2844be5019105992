"""Make the R calls again, store their outputs, and write docs/r-comparison.md."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from r_compare import page, references
from r_compare.cases import CASES, CHECKS, REFERENCES


def main() -> int:
    """Run the command. The status is 1 if a check fails."""
    parser = argparse.ArgumentParser(prog="python -m r_compare", description=__doc__)
    parser.add_argument(
        "--references",
        nargs="+",
        choices=REFERENCES,
        default=REFERENCES,
        help="make only these again (jags takes about 15 minutes; the rest about two)",
    )
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=CASES, help="and only for these"
    )
    parser.add_argument("--page-only", action="store_true", help="keep the stored outputs")
    options = parser.parse_args()

    wanted = dict.fromkeys((check.reference, check.case) for check in CHECKS)
    for reference, case in () if options.page_only else wanted:
        if reference in options.references and case in options.cases:
            print(f"{reference}: {case}", flush=True)
            references.write(reference, case, references.run(reference, case))
    text = page.render()
    (Path(__file__).parent.parent / "docs" / "r-comparison.md").write_text(text, encoding="utf-8")
    failures = [line for line in text.splitlines() if "FAILED" in line]
    print("\n".join(failures) or f"All {len(CHECKS)} checks pass.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
