"""Networks that no config offers any more. They stay so that stored checkpoints load."""
