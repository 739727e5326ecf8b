defaults: [pointer, _self_]

attention: false
