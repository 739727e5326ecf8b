# Choose it with air=[blockage], and change it as in air.blockage.loss_db=20.
_target_: mmlearn.Blockage
loss_db: 13
share: 0.07  # of the time that a user is blocked
duration_ms: 400  # the mean length of one blockage
