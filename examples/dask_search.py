"""A search for alpha on a Dask cluster. For a real one, use Client("tcp://scheduler:8786")."""

import joblib
from distributed import Client, LocalCluster, get_task_stream

from magpie_est import MAGPIE
from magpie_est.datasets import make_scan
from magpie_est.model_selection import ScanSearchCV

if __name__ == "__main__":
    scan, _ = make_scan(object_size=256, frame_size=64, random_state=0)
    search = ScanSearchCV(MAGPIE(max_iter=20, tol=0), {"alpha": [0.003, 0.01, 0.1, 1]}, n_jobs=-1)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        get_task_stream() as tasks,
    ):
        search.fit(scan)
    print(f"tasks on the cluster: {len(tasks.data)}")
    print(f"best alpha: {search.best_params_['alpha']}")
