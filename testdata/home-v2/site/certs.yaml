version: 1
root: {certificate: ca.pem, key: ca.key}
releases: [{publisher: platform, id: guest, names: [guest.example]}]
