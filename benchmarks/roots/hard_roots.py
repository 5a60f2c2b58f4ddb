"""Calls of f on flat, steep and multiple roots: `find_root` against `brentq`."""

from benchmarks.harness import Headline, publish, table
from reference.hard_roots import FAMILIES, calls


def main() -> None:
    counts = {name: [calls(*case) for case in cases] for name, cases in FAMILIES.items()}
    rows = [
        [name, len(pairs), *map(sum, zip(*pairs, strict=True))] for name, pairs in counts.items()
    ]
    hard = [row for row in rows if not row[0].startswith("Smooth")]
    ours, theirs = sum(row[2] for row in hard), sum(row[3] for row in hard)
    losses = sum(row[2] > row[3] for row in rows)
    publish(
        __file__,
        "Hard scalar roots",
        "Calls of f, counted inside f, so `find_root`'s checks for poles and jumps are included. "
        "`scipy.optimize.brentq` runs at its tightest tolerance, and the roots agree to 1e-14.",
        table(["Family", "Problems", "`find_root`", "`brentq`"], rows),
        summary=[
            Headline(
                f"{sum(row[1] for row in hard)} flat, steep and multiple roots",
                "SciPy's `brentq`",
                f"{ours} calls of f, against {theirs}",
                f"Counts calls, not time. `brentq` makes fewer in {losses} of the {len(rows)} "
                "families",
            )
        ],
    )


if __name__ == "__main__":
    main()
