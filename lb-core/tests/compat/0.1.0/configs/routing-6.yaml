routes:
  - {path: /admin, client: 10.0.0.0/8, pool: admin}
  - {path: /admin, pool: nowhere}       # a pool with no servers answers 503
  - host: [api.example.com, "*.api.example.com"]
    path: /v1
    pool: api
    strip_prefix: true
    request_headers: {set: {x-api-version: "1"}, remove: [cookie]}
    response_headers: {remove: [server]}
  - {headers: {x-beta: "*"}, pool: canary}
  - {id: web, split: {default: 95, canary: 5}}
