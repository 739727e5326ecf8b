_target_: mmlearn.PilotCSI
name: pilots
period: 80  # each user is swept over all its beams once in this many slots
delay: 4  # the slots before what was heard can be used
pilot_length: 64  # the pilot samples in one hearing; more give less noise
shared_by: 8  # how many users are swept in the same symbols
tracker: kalman  # or last, which keeps each beam's last hearing
error_db: null  # further noise in each hearing, as for csi=noisy; null is none
