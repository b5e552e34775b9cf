listen: 0.0.0.0:8080
admin: {listen: 127.0.0.1:8900}
pools:
  default:
    servers:
      - 127.0.0.1:3001
      - {url: "http://127.0.0.1:3002", weight: 5}
  api:                      # its servers register by themselves
    strategy: round-robin
    health: {path: /ready, interval: 5s}
routes:
  - {host: api.example.com, path: /v1, pool: api}
