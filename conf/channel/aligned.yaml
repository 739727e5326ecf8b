defaults:
  - geometric
  - _self_

aligned: true
