trusted_proxies: [10.0.0.0/8]
pools:
  default:
    host_header: app.internal   # or `server`, for each server's own address; the default is `client`
    backend_header: true        # replies name their server's id in X-Backend-Server
  rpc:
    protocol: h2
routes:
  - {host: rpc.example.com, pool: rpc}
