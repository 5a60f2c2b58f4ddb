"""`linprog` on Netlib: which optima it matches, and which infeasible problems it proves so."""

import csv
from dataclasses import dataclass

from benchmarks.harness import Headline, publish, reference_data, table
from reference.highs import read_mps
from torchopt_ext import Status, linprog

SIMPLEX_ROWS = 500
CLAIMS = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


@dataclass
class Outcome:
    right: bool
    wrong: bool
    text: str


def attempt(problem, constant, optimum, method):
    """`optimum` is None for an infeasible problem."""
    result = linprog(**problem, method=method)
    if result.success and optimum is not None:
        error = abs((float(result.fun) + constant) / optimum - 1)
        right, text = error <= 1e-6, f"{error:.0e}"
    else:
        right = optimum is None and result.status is Status.INFEASIBLE
        text = result.status.name.lower().replace("_", " ")
    text = f"{text if right else f'**{text}**'} ({result.nit:,})"
    return Outcome(right, result.status in CLAIMS and not right, text)


def collection(name):
    """The table's rows, and the outcomes of "auto" and of "simplex"."""
    folder, rows, auto, simplex = reference_data() / name, [], [], []
    for entry in csv.DictReader((folder / "optima.csv").read_text().splitlines()):
        problem, constant = read_mps(folder / f"{entry['name']}.mps.gz")
        optimum = float(entry["objective"]) if entry["objective"] else None
        auto.append(attempt(problem, constant, optimum, "auto"))
        if small := int(entry["rows"]) <= SIMPLEX_ROWS:
            simplex.append(attempt(problem, constant, optimum, "simplex"))
        size = (entry["name"], entry["rows"], entry["cols"])
        rows.append((*size, auto[-1].text, simplex[-1].text if small else ""))
        print(*rows[-1], flush=True)
    return rows, auto, simplex


def main():
    rows, auto, simplex = collection("netlib")
    more_rows, auto_proofs, simplex_proofs = collection("netlib_infeasible")
    wrong = sum(outcome.wrong for outcome in auto + simplex + auto_proofs + simplex_proofs)

    def score(outcomes):
        return f"{sum(outcome.right for outcome in outcomes)} of {len(outcomes)}"

    summary = [
        ('`"auto"` matches the optimum', score(auto)),
        ('`"auto"` proves infeasibility', score(auto_proofs)),
        (f'`"simplex"` matches the optimum, up to {SIMPLEX_ROWS} rows', score(simplex)),
        ("A wrong optimum or status is claimed", wrong),
    ]
    publish(
        __file__,
        "Linear programs from Netlib",
        "Problems from the Netlib LP collection, kept by D. M. Gay, in float64 with default "
        "options. An optimum matches if it is within 1e-6, relatively, of that of HiGHS.",
        table(["Claim", "Measured"], summary),
        "Each cell gives the relative error or the status, then the iterations and pivots.",
        table(["Problem", "Rows", "Columns", "auto", "simplex"], rows + more_rows),
        summary=[
            Headline(
                "Netlib's linear programs, `linprog`",
                "HiGHS's answers",
                f"{score(auto)} optima, {score(auto_proofs)} proofs of infeasibility, "
                f"{wrong} wrong claims",
                "Part of the collection. The algebra is dense, so HiGHS is far faster",
            )
        ],
    )


if __name__ == "__main__":
    main()
