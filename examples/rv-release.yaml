# A small release of several kinds. Paths are relative to this file.
release:
  id: inference
  version: 1.4.0

artifacts:
  - {name: proxy, kind: binary, path: artifacts/proxy}
  - {name: model, kind: model-dir, path: artifacts/models/small}
  - {name: uki, kind: uki, path: artifacts/uki.efi}
  - {name: pcr08, kind: initdata, path: artifacts/initdata.toml}
  - name: snp_launch_measurement
    kind: snp
    ovmf: artifacts/OVMF.fd
    vcpus: 2,4
    vcpu-type: EPYC-Milan

# Reference values that are not measured.
values:
  snp_bootloader: [10]
