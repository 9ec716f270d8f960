"""Select from a folder of Parquet files on two worker processes, in both ways.

Needs the 'dask' extra. Run it as: python examples/dask_cluster.py
"""

import tempfile

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from iboss_stream.dask import select, select_files
from iboss_stream.study import simulate


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        # A million heavy-tailed rows. The intercept and every slope are 1.
        for part, (X, y) in enumerate(simulate(case=3, n=1_000_000, p=3, batch_size=125_000)):
            pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y).to_parquet(f"{folder}/part-{part}.parquet")

        selector = select_files(folder, target="y")
        print(selector.estimate().summary())
        print("\nA selected row:", selector.subdata().origin(0))

        # A Dask frame can be filtered or transformed first.
        frame = dd.read_parquet(folder)
        print("Where a > 0:", select(frame[frame.a > 0], target="y").estimate())


if __name__ == "__main__":
    main()
