name: crash
about: One of three servers is killed under load, and then started again.
pool:
  health: {interval: 500ms, backoff: {initial: 250ms, max: 1s}}
steps:
  - spawn: [a, b, c]
  - load: {rate: 100}
  - wait: 1s
  - break: b
  - expect: {out: b, within: 3s}
  - wait: 1s
  - mend: b
  - expect: {in: b, within: 5s}
  - wait: 1s
  - expect: {failed: 0}
