pools:
  api:
    health:
      path: /ready
      host: api.example.com
      json: {status: ok, db.connected: true}
  cache:
    health: tcp       # short for {type: tcp}; `off` and a path work the same way
