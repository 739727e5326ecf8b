_target_: torch.optim.Adam
_partial_: true  # training adds the weights, and trainer.learning_rate as lr
betas: [0.9, 0.99]
