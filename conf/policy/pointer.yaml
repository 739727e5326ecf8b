_target_: mmlearn.PointerNetwork
width: 32
attention: true  # whether each user looks at those who share its beams
look_ahead: true  # whether a pick is charged for what it would cost the picks still to come
