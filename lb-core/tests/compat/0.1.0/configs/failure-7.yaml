pools:
  default:
    retry: {attempts: 3}        # add `statuses: [502, 503, 504]` to retry those replies too
    timeouts: {request_head: 30s, connect: 3s, response: 60s, idle: 5m, tunnel: 1h}
    breaker: {failures: 5, open_for: 10s, trials: 3}
    queue: {size: 128, timeout: 2s}
    slow_start: auto
