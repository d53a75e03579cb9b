"""Five measured machines, with no settings: `fit` and `identify` beside four peers.

Clone the sources that docs/measured.md lists into one folder, and pass --set folder=PATH
"""

from pathlib import Path
from typing import Literal

from common import contest, harness, measured_sets
from pydantic import Field
from tqdm import tqdm

Name = Literal["dropbear", "mr_damper", "crazyflie", "induction_motor", "battery"]


class Config(contest.Contest):
    folder: str = ""
    sets: list[Name] = Field(list(measured_sets.SETS), min_length=1)


def study(config: Config) -> harness.Outcome:
    contest.require_peers(config.peers)
    runs = {name: measured_sets.read_set(name, Path(config.folder)) for name in config.sets}
    seeds = range(config.seed, config.seed + config.seeds)
    by_seed = {
        name: [contest.score_turns(measured_sets.folds(own), config.peers, seed) for seed in seeds]
        for name, own in tqdm(runs.items(), desc="Sets", leave=False)
    }
    rows = [contest.mean_over_seeds(name, each) for name, each in by_seed.items()]
    summary = contest.summary(rows, config.peers)
    harness.print_table(rows)
    harness.print_table([summary])
    figures = {"measured": contest.draw(rows, config.peers)}
    return {"sets": rows, "by_seed": by_seed} | summary, figures


if __name__ == "__main__":
    harness.main(study, Config, "measured.toml")
