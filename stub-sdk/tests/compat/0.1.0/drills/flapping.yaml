name: flapping
about: One server's health comes and goes. It stays out of rotation until it has settled.
pool:
  health: {interval: 200ms, healthy_after: 10, evict_after: 50, backoff: {initial: 200ms, max: 200ms}}
steps:
  - spawn: [a, b, c]
  - load: {rate: 100}
  - break: {stub: b, health: fail}
  - expect: {out: b, within: 3s}
  - set: {stub: b, health: pass}
  - expect: {out: b, for: 500ms}
  - set: {stub: b, health: fail}
  - expect: {out: b, for: 1s}
  - set: {stub: b, health: pass}
  - expect: {out: b, for: 500ms}
  - set: {stub: b, health: fail}
  - expect: {out: b, for: 1s}
  - mend: b
  - expect: {in: b, within: 10s, for: 1s}
  - expect: {failed: 0}
