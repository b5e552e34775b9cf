pools:
  default:
    sticky: {name: route, ttl: 8h, secure: true}    # or just `on`
