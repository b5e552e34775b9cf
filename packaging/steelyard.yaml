# A starting point for /etc/steelyard/steelyard.yaml. docs/configuration.md has every key.
# `steelyard check FILE` validates it, and a reload applies it.

listen: 0.0.0.0:8080

admin:
  # The dashboard, the API and /register. Any address other than loopback needs a token.
  listen: 127.0.0.1:8900
  # token_file: admin.token

pools:
  default:
    strategy: smooth-weighted-round-robin
    # Servers can also join by themselves:
    #   curl -d '{"url": "127.0.0.1:3001"}' localhost:8900/register
    servers:
      # - {url: "http://127.0.0.1:3001", weight: 5}
    health:
      # path: /ready
      interval: 2s

# The first matching route wins. A request that matches no route goes to pool `default`.
routes:
  # - {host: api.example.com, path: /v1, pool: api}

# tls:
#   listen: 0.0.0.0:8443
#   certificates:
#     - {cert: site.pem, key: site.key}

# access_log: /var/log/steelyard/access.log
