name: slow-server
about: One server passes its probes but takes five seconds to reply. Timeouts and its breaker route round it.
pool:
  timeouts: {response: 500ms}
  breaker: {failures: 3, open_for: 2s}
steps:
  - spawn: [a, b, c]
  - load: {rate: 30}
  - wait: 1s
  - break: {stub: b, delay: 5s}
  - expect: {out: b, within: 5s}
  - wait: 1s
  - mend: b
  - expect: {in: b, within: 10s}
  - wait: 1s
  - expect: {failed: 0, p99: 3s}
