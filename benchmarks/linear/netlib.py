"""`linprog` on Netlib: which optima it matches, and which infeasible problems it proves so."""

import csv
from dataclasses import dataclass

from benchmarks.harness import publish, reference_data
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
    """The outcomes of "auto" and of "simplex". Each problem's is printed."""
    folder, auto, simplex = reference_data() / name, [], []
    for entry in csv.DictReader((folder / "optima.csv").read_text().splitlines()):
        problem, constant = read_mps(folder / f"{entry['name']}.mps.gz")
        optimum = float(entry["objective"]) if entry["objective"] else None
        auto.append(attempt(problem, constant, optimum, "auto"))
        if small := int(entry["rows"]) <= SIMPLEX_ROWS:
            simplex.append(attempt(problem, constant, optimum, "simplex"))
        size = (entry["name"], entry["rows"], entry["cols"])
        print(*size, auto[-1].text, simplex[-1].text if small else "", flush=True)
    return auto, simplex


def main():
    auto, simplex = collection("netlib")
    auto_proofs, simplex_proofs = collection("netlib_infeasible")
    wrong = sum(outcome.wrong for outcome in auto + simplex + auto_proofs + simplex_proofs)

    def score(outcomes):
        return f"{sum(outcome.right for outcome in outcomes)} of {len(outcomes)}"

    publish(
        __file__,
        "Linear programs from Netlib",
        f"On part of D. M. Gay's collection, `linprog` matches {score(auto)} of HiGHS's optima to "
        f'1e-6, and proves {score(auto_proofs)} problems infeasible. `"simplex"` alone matches '
        f"{score(simplex)}, up to {SIMPLEX_ROWS} rows. Wrong claims: {wrong}.",
    )


if __name__ == "__main__":
    main()
