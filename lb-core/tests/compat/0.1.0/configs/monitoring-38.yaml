log: {format: json, level: warn}     # the defaults are text and info
