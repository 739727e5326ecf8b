"""Running, tuning and scoring schedulers, and reporting the results."""
