admin: {listen: 0.0.0.0:8900, tls: {cert: admin.pem, key: admin.key}}
