"""Studies that the sweep tests share."""

TEXT = """
seed = 7
epochs = 1000

[channel]
path_loss_db = 60

[network]
noise = "-90 dBm"

[grid]
p_avg = [0.1, 1]
"""


def tables(epochs=1000, seed=7, channel=None, grid=None, **network):
    grid = grid or {}
    network = {"noise": 1e-12, "p_avg": 1} | network
    return {
        "seed": seed,
        "epochs": epochs,
        "channel": channel or {"path_loss_db": 60},
        "network": {key: value for key, value in network.items() if key not in grid},
        "grid": grid,
    }


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
