pools:
  api:
    servers: ["https://10.0.0.5:8443"]
    tls: {ca: internal-ca.pem, server_name: api.internal, cert: balancer.pem, key: balancer.key}
