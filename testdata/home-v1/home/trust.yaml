version: 1
trustedRoots:
  - |
    {
      "mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1",
      "tlogs": [
        {
          "baseUrl": "https://log-83410fe2981d.rvctl.invalid",
          "hashAlgorithm": "SHA2_256",
          "publicKey": {
            "rawBytes": "MCowBQYDK2VwAyEA4XPlhNN4dM3eORyBsnqzvOX37juUr9C4pQi8anE0c54=",
            "keyDetails": "PKIX_ED25519",
            "validFor": {
              "start": "1970-01-01T00:00:00Z"
            }
          },
          "logId": {
            "keyId": "CaCOsyzFDyO5kZ3NzxQ0p5nu3D7GI8DAwGzLKBg3Jc4="
          }
        }
      ]
    }
publishers:
  - name: signer-76db91d55e2c
    keys:
      - |
        -----BEGIN PUBLIC KEY-----
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE6E54wgsiWR+tmgsiiPoVXMhNWQFK
        9N9NbLEu1aUx9RS8wVHivTt4Z97o5zSgWLHuSBVktl+SvEogbL1PRbEGpQ==
        -----END PUBLIC KEY-----
    # names: ["pcr*"]   # the store names that it may set; default all
