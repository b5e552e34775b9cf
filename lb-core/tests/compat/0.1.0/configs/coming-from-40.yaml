listen: 80
pools:
  default:
    strategy: weighted-least-connections
    servers:
      - {url: "10.0.0.1:3000", weight: 3}
      - 10.0.0.2:3000
      - {url: "10.0.0.3:3000", backup: true}
  api:
    timeouts: {response: 2m, idle: 2m}
    servers: [{url: "10.0.1.1:4000", max_connections: 50}]
routes:
  - {path: /api, pool: api, strip_prefix: true}
