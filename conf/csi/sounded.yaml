_target_: mmlearn.SoundedCSI
name: sounded
period: 80  # each user is sounded once in this many slots, and is heard whenever it sends
delay: 4  # the slots before what was heard can be used
error_db: null  # estimation noise, as for csi=noisy; null is none
