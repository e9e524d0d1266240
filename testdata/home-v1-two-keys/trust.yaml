trustedRoots: [trusted_root.json]
publishers:
  - keys: [first.pub, second.pub]
