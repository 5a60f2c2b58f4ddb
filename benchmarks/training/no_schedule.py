"""AutoAdam's average with no schedule, against sweeps of AdamW, Schedule-Free and Muon.

`python -m benchmarks.training.no_schedule` takes about 40 minutes on one core.
"""

from dataclasses import replace

from benchmarks.harness import publish, table
from benchmarks.training.peers import hidden_matrices, muon, schedule_free
from benchmarks.training.runs import RATES, Method, Run, lead, lead_cell, result, sweep, tuned
from benchmarks.training.tasks import HELD_OUT, LONG, LONG_STEPS, TASKS
from torchopt_ext import AutoAdam

AVERAGED = Method(
    "AutoAdam, averaged", lambda model, _: AutoAdam(model.parameters(), average=True), cosine=False
)
PAIRS = {name.removesuffix(", long"): name for name in LONG}


def best_peer(name: str, short: str) -> Run:
    """The best on test data of the three, each at the rate that validation data picked."""
    runs = [tuned(name, start=sweep(short)[0])]
    for peer in (schedule_free, muon) if hidden_matrices(TASKS[name].model()) else (schedule_free,):
        rate = sweep(short, peer, sweep(short)[0])[0]
        runs.append(tuned(name, peer, rate if name == short else RATES[RATES.index(rate) - 1]))
    return min(runs, key=lambda run: lead(name, runs[0], run))


def comparisons(short: str) -> list[tuple[str, Run, Run]]:
    """Against AdamW at both lengths, the best peer at both, and AdamW in the long run's time."""
    long = PAIRS[short]
    adamw = {name: tuned(name, start=sweep(short)[0]) for name in (short, long)}
    in_time = replace(AVERAGED, name=f"{AVERAGED.name}, equal time", seconds=adamw[long].seconds)
    return [
        *((name, result(name, AVERAGED), adamw[name]) for name in (short, long)),
        *((name, result(name, AVERAGED), best_peer(name, short)) for name in (short, long)),
        (long, result(long, in_time), adamw[long]),
    ]


def main() -> None:
    found = {short: comparisons(short) for short in PAIRS}
    rows = [
        [short + " (held out)" * (short in HELD_OUT), TASKS[short].steps]
        + [lead_cell(*each) for each in found[short]]
        for short in PAIRS
    ]
    header = ["AdamW, short", "AdamW, long", "Best peer, short", "Best peer, long", "Equal time"]
    publish(
        __file__,
        "AutoAdam with no schedule",
        "The lead of `AutoAdam(average=True)`, which does not know how long the run is, after a "
        f"short run (two seeds) and after {LONG_STEPS:,} steps (one). Each peer is swept anew for "
        "each length, as above. The best peer is the best of AdamW and Muon, both on a cosine "
        "schedule, and Schedule-Free. Muon is torch's, run in float32 on any hidden 2-D weights. "
        '"Equal time" stops AutoAdam when it has used the CPU time of the best long AdamW run.',
        table(["Task", "Short steps", *header], rows),
    )


if __name__ == "__main__":
    main()
