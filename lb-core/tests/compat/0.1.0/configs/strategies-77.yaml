pools:
  default:
    when_exhausted: healthy
    servers:
      - {url: "10.0.0.1:3001", quota: 1000/1d}
      - {url: "10.0.0.2:3001", max_connections: 50}
      - {url: "10.0.0.3:3001", backup: true}
