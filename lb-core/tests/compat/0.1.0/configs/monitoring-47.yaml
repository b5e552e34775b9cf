access_log: {path: /var/log/steelyard/access.log, format: combined}
