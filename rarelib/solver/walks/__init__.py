"""Read `bounds`, `compound`, `count`, `exact`, `quantile`, `sampling`, `search`."""
