_target_: mmlearn.PointerOverTime
width: 48
fields: null  # the fields of your own parts that it reads; null is all that the scenario has
powers: false  # whether it also chooses each sender's power
