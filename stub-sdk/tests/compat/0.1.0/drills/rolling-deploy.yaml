name: rolling-deploy
about: Three busy servers are replaced one by one. Each is drained before it is stopped.
steps:
  - spawn: [old-1, old-2, old-3]
  - set: {stub: old-1, delay: 200ms}
  - set: {stub: old-2, delay: 200ms}
  - set: {stub: old-3, delay: 200ms}
  - load: {rate: 100}
  - wait: 1s
  - spawn: new-1
  - drain: old-1
  - remove: old-1
  - wait: 1s
  - spawn: new-2
  - drain: old-2
  - remove: old-2
  - wait: 1s
  - spawn: new-3
  - drain: old-3
  - remove: old-3
  - expect: {in: [new-1, new-2, new-3], for: 1s}
  - expect: {failed: 0}
