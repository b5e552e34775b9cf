trusted_proxies: [10.0.0.0/24]
proxy_protocol: true
pools:
  default: {send_proxy: v2}
