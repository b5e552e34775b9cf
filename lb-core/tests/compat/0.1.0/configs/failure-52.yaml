routes:
  - {path: /reports, pool: default, timeouts: {response: 10m}}
