tls:
  listen: 0.0.0.0:8443
  redirect: true
  certificates:
    - {cert: /etc/letsencrypt/live/example.com/fullchain.pem, key: /etc/letsencrypt/live/example.com/privkey.pem}
    - shop.pem          # one file with both
