"""Evidence for GPUs: `report` compiles without one, and `check` runs on one."""
