version: 1
trust: publishers.yaml
store: values.db
trustee: v0.13
rekor-url: [../publisher/log, ../partner/log]
