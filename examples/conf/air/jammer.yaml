_target_: jammer.Jammer
power_db: 10
duty: 0.3
