"""Calls of f on flat, steep and multiple roots: `find_root` against `brentq`."""

from benchmarks.harness import publish, table
from reference.hard_roots import FAMILIES, calls


def main() -> None:
    counts = {name: [calls(*case) for case in cases] for name, cases in FAMILIES.items()}
    rows = [
        [name, len(pairs), *map(sum, zip(*pairs, strict=True))] for name, pairs in counts.items()
    ]
    hard = [row for row in rows if not row[0].startswith("Smooth")]
    ours, theirs = sum(row[2] for row in hard), sum(row[3] for row in hard)
    losses = sum(row[2] > row[3] for row in rows)
    print(table(["Family", "Problems", "`find_root`", "`brentq`"], rows))
    publish(
        __file__,
        "Hard scalar roots",
        f"On {sum(row[1] for row in hard)} flat, steep and multiple roots, `find_root` calls f "
        f"{ours} times and SciPy's `brentq` {theirs}, for roots that agree to 1e-14. `brentq` "
        f"needs fewer calls in {losses} of {len(rows)} families.",
    )


if __name__ == "__main__":
    main()
