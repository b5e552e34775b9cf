register:
  allow: [10.0.0.0/8, "fd00::/8"]
  token_file: register.token
  token_pools: [web, api]
