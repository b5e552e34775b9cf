name: mine
about: Do our probe settings find a dead server in time?
pool:                       # any of a pool's keys but `servers`
  health: {interval: 500ms}
steps:
  - spawn: [a, b, c]
  - load: {rate: 100}
  - break: {stub: b, health: hang}
  - expect: {out: b, within: 5s}
  - mend: b
  - expect: {in: b, within: 10s, for: 1s}
  - expect: {failed: 0, p99: 500ms}
