"""Watch the slope's interval shrink on an endless iterator, while only 1,000 rows are kept."""

import random

import iboss_stream as ib


def sensor():
    rng = random.Random(0)
    while True:
        load, air = rng.lognormvariate(0, 1), rng.gauss(20, 5)
        yield {"load": load, "air": air, "heat": 30 + 2 * load + 0.5 * air + rng.gauss(0, 3)}


for estimate in ib.watch(sensor(), target="heat", every=100_000):
    low, high = estimate.conf_int()[0]
    print(f"n = {estimate.n:>7,}   load: {estimate.coef[0]:.4f}   95% interval {low:.4f} to {high:.4f}")
    if estimate.n >= 500_000:
        break
