# Another name for policy=pointer.
defaults: [pointer]
