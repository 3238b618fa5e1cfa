"""Self-tuning: MEG that finds its own hyperparameters as it runs."""
