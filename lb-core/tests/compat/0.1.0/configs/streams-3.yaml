streams:
  - {protocol: tcp, listen: "0.0.0.0:5433", pool: replicas}
  - {protocol: udp, listen: "0.0.0.0:53", pool: dns}
pools:
  replicas:
    strategy: least-connections
    servers: ["tcp://10.0.0.5:5432", "tcp://10.0.0.6:5432"]
