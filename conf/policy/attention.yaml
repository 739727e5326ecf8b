width: 32
attention: true
