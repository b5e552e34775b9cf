pools:
  default:
    strategy: smooth-weighted-round-robin
    invert_weights: false
    max_share: 100%
    when_exhausted: fail
    sticky: off
    threshold: 0.2            # for frequency-random
    frequency: 0.8
    hash_header: x-hash-key   # for header-hash
