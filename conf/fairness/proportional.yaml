_target_: mmlearn.ProportionalFair
slots: 200
window: 100  # of the moving average, in slots
