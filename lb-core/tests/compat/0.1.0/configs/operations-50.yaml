grace: {stop: 30s, upgrade: 1h}     # these are the defaults
