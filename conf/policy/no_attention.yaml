width: 32
attention: false
