_target_: strongest.Strongest
