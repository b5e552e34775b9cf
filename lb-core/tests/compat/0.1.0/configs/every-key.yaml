listen: 0.0.0.0:8080
database: steelyard.db
workers: auto
node: lb-1
max_connections: 100000
trusted_proxies: [10.0.0.0/8]
proxy_protocol: false
rate_limit: {rate: 50/s, burst: 200, per: client}
log: {format: text, level: info}
access_log: {path: off, format: json}
pid_file: steelyard.pid
grace: {stop: 30s, upgrade: 1h}
stubs: true

admin:
  listen: 127.0.0.1:8900
  token_file: admin.token
  read_token_file: read.token
  tls: {cert: admin.pem, key: admin.key}

register:
  allow: [10.0.0.0/8]
  token_file: register.token
  token_pools: [default]

tls:
  certificates: [{cert: site.pem, key: site.key}]
  listen: 0.0.0.0:8443       # these five are its defaults
  min_version: "1.2"
  handshake_timeout: 10s
  redirect: false
  proxy_protocol: false

streams:
  - {protocol: tcp, listen: 5433, pool: replicas, idle_timeout: 1h, proxy_protocol: false}
  - {protocol: udp, listen: 5353, pool: dns, idle_timeout: 30s, max_flows: 32768}

pools:
  default:
    servers:
      - url: http://10.0.0.5:3001
        id: web-1
        weight: 1
        backup: false
        max_connections: 50
        quota: 1000/1d
        drain: false
        health: {path: /up}
        labels: {zone: east}
    strategy: smooth-weighted-round-robin
    invert_weights: false
    max_share: 100%
    when_exhausted: fail
    threshold: 0.2
    frequency: 0.8
    hash_header: x-hash-key
    sticky: {name: steelyard, ttl: 8h, secure: false, http_only: true, same_site: lax}
    health:
      type: http
      path: /ready
      method: GET
      host: api.example.com
      headers: {x-probe: "1"}
      statuses: [2xx, 301-302]
      body_contains: ok
      json: {status: ok}
      interval: 2s
      timeout: 1s
      healthy_after: 2
      unhealthy_after: 2
      backoff: {initial: 1s, max: 30s}
      evict_after: 6
    protocol: http1
    host_header: client
    backend_header: false
    send_proxy: off
    tls: {ca: ca.pem, server_name: api.internal, cert: lb.pem, key: lb.key, verify: true}
    retry:
      attempts: 3
      statuses: [502, 503, 504]
    timeouts: {request_head: 30s, connect: 3s, response: 60s, idle: 5m, tunnel: 1h}
    breaker: {failures: 5, open_for: 10s, trials: 3}
    queue: {size: 128, timeout: 2s}
    slow_start: auto

routes:
  - id: api
    host: [api.example.com, "*.api.example.com"]
    path: /v1
    regex: \.json$
    method: [GET, POST]
    headers: {x-beta: "*", user-agent: {regex: ^curl}}
    client: 10.0.0.0/8
    pool: default
    strip_prefix: true
    request_headers: {set: {x-api-version: "1"}, remove: [cookie]}
    response_headers: {remove: [server]}
    timeouts: {response: 10m}
    rate_limit: [{header: x-api-key, window: 1000/h}, {per: route, rate: 2000/s}]
  - split: {default: 95, canary: 5}
