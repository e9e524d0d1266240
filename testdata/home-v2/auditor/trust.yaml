version: 1
publishers:
  - name: platform
    group: images
    requireFresh: true
    keys:
      # sha256:cb4e41bb816af99e2472c676af92322390b80a63f56bc97ad94baea54dfd79cd
      - |
        -----BEGIN PUBLIC KEY-----
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEOHbal4RpLD2Za8eBsqLcbUHk1vHg
        VEkVVTdm5bwQAAfpE1+IY1DVpr+FdVjfS3mOXVfRYcnewzEvEFaZWwRTeQ==
        -----END PUBLIC KEY-----
    trustedRoots:
      - '{"mediaType":"application/vnd.dev.sigstore.trustedroot+json;version=0.1","tlogs":[{"baseUrl":"https://platform.example/log","hashAlgorithm":"SHA2_256","logId":{"keyId":"hRiXZdOHORSeU9FVgMnF1epHgOdrfT26zdbJ7EwAGWA="},"publicKey":{"keyDetails":"PKIX_ED25519","rawBytes":"MCowBQYDK2VwAyEAGsHHjMxtv4+qcxb/oKhepM5cCja+0ZEqBcPAThawavU=","validFor":{"start":"1970-01-01T00:00:00Z"}}}]}'
    repositories:
      - oci-layout:///srv/rvctl-example/publisher/repository
  - name: partner
    group: images
    keys:
      # sha256:01f5f7f5a7e586220ac94d427cb5d9e4ae2974ac392c7ccd02f1f517e4aa9427
      - |
        -----BEGIN PUBLIC KEY-----
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEzN+ZoLQED1HZn5yLgaSAiTNKjl8L
        ckbMiOg0SgMGAhHZfqj4FdDk2oP0ZuCFETFMAXEs2HI35BSvb0gnM1JsSQ==
        -----END PUBLIC KEY-----
    trustedRoots:
      - '{"mediaType":"application/vnd.dev.sigstore.trustedroot+json;version=0.1","tlogs":[{"baseUrl":"https://partner.example","hashAlgorithm":"SHA2_256","logId":{"keyId":"OENF6Zwa4YIDndLUmMP9AfS1hXs6g/c5rDragLOEc0Y="},"publicKey":{"keyDetails":"PKIX_ED25519","rawBytes":"MCowBQYDK2VwAyEAOmDu1UopV9tJN04wbleBPWI09KmiI60gXgFZHTgE9Ug=","validFor":{"start":"1970-01-01T00:00:00Z"}}}]}'
