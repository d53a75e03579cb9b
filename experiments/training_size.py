"""Error against training size on the Duffing benchmark, with and without partial knowledge."""

from common import duffing, harness, scoring
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    sizes: list[PositiveInt] = Field([200, 1000, 5000, 20_000], min_length=1)
    queries: PositiveInt = 100


def study(config: Config) -> harness.Outcome:
    queries = duffing.benchmark_queries(config.queries, config.seed)
    variants = {"data alone": None, "with approximate physics": duffing.midpoint_physics}
    rows = []
    for size in tqdm(config.sizes, desc="Sizes", leave=False):
        data = duffing.PLANT.transitions(size, config.seed)
        scores = {
            name: scoring.score(dcl.fit(data, physics=physics), queries, loss="one_step")
            for name, physics in variants.items()
        }
        rows.append(
            {"transitions": size} | {name: each["median_error"] for name, each in scores.items()}
        )
    harness.print_table(rows)
    drawing, axes = harness.figure()
    for name in variants:
        axes.loglog(config.sizes, [row[name] for row in rows], "o-", label=name)
    axes.set(xlabel="Training transitions", ylabel="Median error")
    axes.legend()
    return {"sizes": rows}, {"training_size": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "training_size.toml")
