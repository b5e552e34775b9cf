rate_limit: {rate: 50/s, burst: 200}          # each client, on every route
routes:
  - {path: /login, pool: web, rate_limit: {window: 5/min}}
  - path: /api
    pool: api
    rate_limit:
      - {header: x-api-key, window: 1000/h}   # each key
      - {per: route, rate: 2000/s}            # all callers together
