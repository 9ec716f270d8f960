"""Select on shards separately, save each state, and merge them into the state of all rows."""

import tempfile
from pathlib import Path

import iboss_stream as ib
from iboss_stream.study import simulate

with tempfile.TemporaryDirectory() as folder:
    for day in range(3):
        selector = ib.Selector(stream=f"day-{day}")
        selector.consume(simulate(case=4, n=200_000, p=5, seed=day))
        selector.save(Path(folder, f"day-{day}.iboss"))

    total = ib.Selector()
    for state in sorted(Path(folder).glob("*.iboss")):
        total.merge(ib.Selector.load(state))

print(total)
print(total.estimate().summary())
