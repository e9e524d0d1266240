#!/usr/bin/env python3
"""Writes the inputs in this folder, vectors.json, and the examples' firmware and UKI.

No expected value comes from rvctl; each vector names its source. Needs pesign,
osslsigncode, openssl, tpm2_eventlog, systemd-measure 252 and sev-snp-measure 0.0.13.
SEV_SNP_MEASURE may hold the command that runs the last; SEV_SNP_MEASURE_9 and
SEV_SNP_MEASURE_12 must hold those for its versions 0.0.9 and 0.0.12.
"""
import base64, gzip, hashlib, json, os, re, shlex, struct, subprocess, tempfile, uuid

os.chdir(os.path.dirname(os.path.abspath(__file__)))
EXAMPLES = "../../../examples/artifacts/"
SEV = shlex.split(os.environ.get("SEV_SNP_MEASURE", "sev-snp-measure"))
vectors = []


def noise(seed, size):
    return hashlib.shake_128(seed.encode()).digest(size)


def write(name, data):
    with open(name, "wb") as f:
        f.write(data.encode() if isinstance(data, str) else data)


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def vector(args, source, *want):
    vectors.append({"args": args, "source": source, "want": list(want)})


def extend(algorithm, register, digest):
    return hashlib.new(algorithm, register + digest).digest()


# Firmware: noise, with metadata and a footer table in its last page.

def firmware(seed, pages, sev, tdx, entries):
    image = bytearray(noise(seed, pages * 4096))

    def put(distance, signature, records):
        body = b"".join(records)
        blob = signature + struct.pack("<III", 16 + len(body), 1, len(records)) + body
        image[-distance:len(blob) - distance] = blob

    def entry(guid, data, length=None):
        return data + struct.pack("<H", length or len(data) + 18) + uuid.UUID(guid).bytes_le

    put(0x800, b"ASEV", [struct.pack("<III", *s) for s in sev])
    entries = {"dc886566-984a-4798-a75e-5585a7bf67cc": (0x800,), "11111111-2222-3333-4444-555555555555": (7,), **entries}
    if tdx:
        put(0x600, b"TDVF", [struct.pack("<IIQQII", *s) for s in tdx])
        entries["e47a6535-984a-4798-865e-4685a7bf8ec2"] = (0x600,)
    table = b"".join(entry(guid, struct.pack(f"<{len(v)}I", *v)) for guid, v in entries.items())
    table += entry("96b582de-1fb2-45f7-baea-a366c55a082d", b"", len(table) + 18)
    image[-32 - len(table):-32] = table
    return bytes(image)


TDX = [(0x1000, 0x3000, 0xFFFFD000, 0x3000, 0, 1), (0, 0x1000, 0xFFFFC000, 0x1000, 1, 0),
       (0, 0, 0x809000, 0x2000, 2, 0), (0, 0, 0x1000000, 0x100000, 4, 2)]
ovmf = firmware("ovmf", 4, [(0x800000, 0x3000, 1), (0x803000, 0x1000, 2), (0x804000, 0x1000, 3),
                            (0x805000, 0x1000, 4), (0x806000, 0x1000, 0x10), (0x807000, 0x2000, 1)], TDX,
                {"00f771de-1a7e-4fcb-890e-68c77e2fb44e": (0x80B004,), "7255371f-3a3b-4b04-927b-1da6efa8d454": (0x806C00, 0x400)})
write("ovmf.fd", ovmf)
write(EXAMPLES + "OVMF.fd", ovmf)
write("svsm.bin", firmware("svsm", 2, [(0x800000, 0x2000, 1), (0x802000, 0x1000, 2), (0x803000, 0x1000, 3)], None,
                           {"a789a612-0597-4c4b-a49f-cbb1fe9d1ddd": (0x40,)}))
write("kernel", noise("kernel", 1500))
write("initrd", noise("initrd", 700))

BOOT = "--kernel kernel --initrd initrd --append console=hvc0"
SEEDED = "--snp-ovmf-hash " + noise("seed", 48).hex()
for flags in [
    "sev", f"sev {BOOT}", "snp:ovmf-hash",
    "seves --vcpus 1 --vcpu-type EPYC-Rome", f"seves --vcpus 3 --vcpu-type EPYC-Milan {BOOT}",
    "seves --vcpus 2 --vmm-type ec2", "seves --vcpus 2 --vmm-type gce",
    *(f"snp --vcpus {n} --vcpu-type {t}" for t in ("EPYC-Milan", "EPYC-Genoa") for n in (1, 2, 4, 220)),
    *(f"snp --vcpus 2 --vcpu-type {t}" for t in ("EPYC", "EPYC-IBPB", "EPYC-Rome-v3", "EPYC-Turin")),
    f"snp --vcpus 4 --vcpu-type EPYC-Genoa --guest-features 0x21 {BOOT}",
    "snp --vcpus 2 --vcpu-type EPYC-Milan --kernel kernel",
    "snp --vcpus 2 --vcpu-type EPYC-Turin --guest-features 0x209",
    "snp --vcpus 2 --vcpu-sig 0xaa0f02 --vcpu-type EPYC",
    "snp --vcpus 2 --vcpu-family 26 --vcpu-model 17 --vcpu-stepping 3 --vcpu-sig 1",
    f"snp --vcpus 2 --vcpu-type EPYC-Milan {SEEDED}",
    "snp --vcpus 3 --vmm-type ec2", f"snp --vcpus 3 --vmm-type ec2 {BOOT}", "snp --vcpus 3 --vmm-type gce",
    "snp:svsm --vcpus 3 --vcpu-type EPYC-Genoa --svsm svsm.bin --vars-size 540672",
    "snp:svsm --vcpus 1 --vcpu-type EPYC-Genoa --svsm svsm.bin --vars-file ovmf.fd",
]:
    args = "--ovmf ovmf.fd --mode " + flags
    vector("snp " + args, "sev-snp-measure 0.0.13", run(*SEV, *args.split()).strip())

# The older VMSA values come from the releases of sev-snp-measure that had them.
for variable, version, flags, legacy in [
    ("SEV_SNP_MEASURE_9", "0.0.9", "snp --vcpus 2 --vcpu-type EPYC-Milan --guest-features 0x21", "--legacy-fpu"),
    ("SEV_SNP_MEASURE_9", "0.0.9", "seves --vcpus 2 --vcpu-type EPYC-Rome", "--legacy-fpu"),
    ("SEV_SNP_MEASURE_12", "0.0.12", "snp --vcpus 2 --vmm-type ec2", "--legacy-rdx"),
]:
    # Version 0.0.9 does not know section type 4.
    write("ovmf-old.fd", firmware("old", 1, [(0x800000, 0x3000, 1), (0x803000, 0x1000, 2), (0x804000, 0x1000, 3), (0x805000, 0x1000, 1)],
                                  None, {"00f771de-1a7e-4fcb-890e-68c77e2fb44e": (0x80B004,)}))
    args = "--ovmf ovmf-old.fd --mode " + flags
    vector(f"snp {args} {legacy}", "sev-snp-measure " + version, run(*shlex.split(os.environ[variable]), *args.split()).strip())

for order in ("single-pass", "two-pass"):
    stream = b""
    for offset, _, address, size, _, attributes in TDX:
        pages = range(0, size, 4096)
        adds = [struct.pack("<16sQ104x", b"MEM.PAGE.ADD", address + p) * (not attributes & 2) for p in pages]
        extends = [b"".join(struct.pack("<16sQ104x", b"MR.EXTEND", address + c) + ovmf[offset + c:][:256]
                            for c in range(p, p + 4096, 256)) * (attributes & 1) for p in pages]
        stream += b"".join(adds + extends if order == "two-pass" else map(bytes.__add__, adds, extends))
    vector(f"mrtd ovmf.fd --page-order {order}", "this script", hashlib.sha384(stream).hexdigest())


# PE images: headers and sections, with no code.

def pe(sections, trailer=b"", bits=64):
    """A section is (name, data) or (name, data, size in memory)."""
    headers, table, body, address = 0x400, b"", b"", 0x1000
    for name, data, *size in sections:
        size = size[0] if size else len(data)
        data += bytes(-len(data) % 512)
        table += struct.pack("<8sIIII12xI", name.encode(), size, address, len(data), headers + len(body) if data else 0, 0x40000040)
        body += data
        address += max(size + -size % 4096, 4096)
    optional = bytearray(240 if bits == 64 else 224)
    struct.pack_into("<H", optional, 0, 0x20B if bits == 64 else 0x10B)
    struct.pack_into("<II", optional, 32, 4096, 512)
    struct.pack_into("<IIIH", optional, 56, address, headers, 0x1234, 10)
    struct.pack_into("<I", optional, 108 if bits == 64 else 92, 16)
    coff = struct.pack("<4sHH12xHH", b"PE", 0x8664 if bits == 64 else 0x14C, len(sections), len(optional), 0x22)
    return (struct.pack("<60sI", b"MZ", 64) + coff + optional + table).ljust(headers, b"\0") + body + trailer


def stub(version):
    return [(".text", noise("text", 300)), (".sdmagic", f"#### LoaderInfo: systemd-stub {version} ####\0".encode()), (".sbat", b"sbat,1\n")]


PARTS = [(".cmdline", b"console=hvc0"), (".osrel", b"ID=example\n"), (".uname", b"6.12"), (".initrd", noise("initrd", 700)),
         (".pcrsig", b"{}"), (".linux", noise("kernel", 1500))]
write("uki.efi", pe(stub("252.39-1") + PARTS))
write(EXAMPLES + "uki.efi", pe(stub("252.39-1") + PARTS))
write("uki-unaligned.efi", pe(stub("252.39-1") + PARTS, b"odd"))
write("pe32.efi", pe([(".text", noise("text", 300)), (".bss", b"", 64)], bits=32))
BASE = stub("257.2") + PARTS[:-1] + [(".linux", noise("kernel", 1500), 5000), (".ucode", b"microcode"), (".splash", b""), (".hwids", b"ids")]
PROFILES = [[(".profile", b"ID=plain\n")], [(".profile", b"ID=debug\n"), (".cmdline", b"debug")]]
write("uki-profiles.efi", pe(BASE + sum(PROFILES, [])))
TREES = [(".dtbauto", b"board a"), (".dtbauto", b"board b"), (".efifw", b"firmware")]
write("uki-boards.efi", pe(stub("258") + PARTS + TREES))

with tempfile.TemporaryDirectory() as tmp:
    if not os.path.exists("uki-signed.efi"):  # a signature differs each time
        run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-keyout", tmp + "/k", "-out", tmp + "/c")
        run("osslsigncode", "sign", "-certs", tmp + "/c", "-key", tmp + "/k", "-in", "uki-unaligned.efi", "-out", "uki-signed.efi")
    for name in ("uki.efi", "uki-unaligned.efi", "uki-signed.efi", "uki-profiles.efi", "pe32.efi"):
        vector(f"uki {name} --algorithm sha256", "pesign 0.112", re.search("[0-9a-f]{64}", run("pesign", "-h", "-i", name))[0])
    run("osslsigncode", "extract-data", "-h", "sha384", "-in", "uki.efi", "-out", tmp + "/data")
    with open(tmp + "/data", "rb") as f:
        digest = f.read().rpartition(b"\x05\x00\x04\x30")[2][:48].hex()  # the OCTET STRING of the DigestInfo
    vector("uki uki.efi", "osslsigncode 2.9", digest)
    write("uki.json", json.dumps({"measurement.uki.SHA-384": [digest]}, indent=2) + "\n")
    vector("uki uki.json", "osslsigncode 2.9", digest)

    options = []
    for name, data in PARTS:
        if name not in (".uname", ".pcrsig"):
            write(f"{tmp}/{name}", data)
            options.append(f"--{name[1:]}={tmp}/{name}")
    for bank, phases in [("sha256", []), ("sha384", []), ("sha256", ["--phase=:"]), ("sha256", ["--phase=sysinit:ready"])]:
        out = run("/usr/lib/systemd/systemd-measure", "calculate", "--bank=" + bank, *options, *phases)
        vector(" ".join(["pcr11 uki.efi --algorithm", bank, *phases]).replace("=", " "), "systemd-measure 252", *re.findall("=([0-9a-f]+)", out))


def pcr11(args, sections, names):
    content = {name: data.ljust(size[0] if size else 0, b"\0") for name, data, *size in sections}
    pcr = bytes(32)
    for name in names.split():
        for event in (name.encode() + b"\0", content[name]):
            pcr = extend("sha256", pcr, hashlib.sha256(event).digest())
    vector(f"pcr11 {args} --phase :", "this script", pcr.hex())


COMMON = ".linux .osrel .cmdline .initrd "
pcr11("uki.efi --stub-version 254", stub("") + PARTS, COMMON + ".uname .sbat")
pcr11("uki-profiles.efi", BASE + PROFILES[0], COMMON + ".ucode .uname .sbat .profile .hwids")
pcr11("uki-profiles.efi --profile 1", BASE + PROFILES[1], COMMON + ".ucode .uname .sbat .profile .hwids")
pcr11("uki-boards.efi --dtbauto 1 --efifw 0", stub("") + PARTS + TREES, COMMON + ".uname .sbat .dtbauto .efifw")
pcr11("uki-boards.efi --dtbauto none --efifw none", stub("") + PARTS, COMMON + ".uname .sbat")
pcr11("uki-boards.efi --dtbauto 0 --stub-version 257", stub("") + PARTS + TREES[:1], COMMON + ".uname .sbat .dtbauto")


# An event log. tpm2_eventlog replays it as a TPM's, where PCR n stands for RTMR n-1.

def event(index, kind, data):
    digests = struct.pack("<H", 0xB) + hashlib.sha256(data).digest() + struct.pack("<H", 0xC) + hashlib.sha384(data).digest()
    return struct.pack("<III", index, kind, 2) + digests + struct.pack("<I", len(data)) + data


spec = b"Spec ID Event03\0" + struct.pack("<IBBBBIHHHHB", 0, 0, 2, 0, 2, 2, 0xB, 32, 0xC, 48, 0)
log = struct.pack("<II20xI", 0, 3, len(spec)) + spec + b"".join([
    event(1, 0x80000007, b"configuration"), event(2, 0x80000007, b"Calling EFI Application from Boot Option"),
    event(1, 4, bytes(4)), event(3, 0xD, b"console=hvc0\0"), event(2, 4, bytes(4))])
write("ccel.bin", log)
replayed = re.findall(r"\d +: 0x([0-9a-f]{96})", run("tpm2_eventlog", "ccel.bin"))
write("ccel.bin", log + event(1, 3, b"not extended") + event(0, 1, b"not replayed") + b"\xff" * 100)
vector("rtmr ccel.bin", "tpm2_eventlog 5.4", *replayed, "00" * 48)
vector("rtmr ccel.bin --register 2", "tpm2_eventlog 5.4", replayed[2])

# Documents.

for algorithm in ("sha256", "sha384", "sha512"):
    text = f'version = "0.1.0"\nalgorithm = "{algorithm}"\n\n[data]\nalgorithm = "md5"\n'.encode()
    write(f"{algorithm}.toml", text)
    digest = hashlib.new(algorithm, text).digest()
    for target, value in {"digest": digest, "pcr8": extend("sha256", bytes(32), digest[:32]),
                          "hostdata": digest[:32], "mrconfigid": digest.ljust(48, b"\0")[:48]}.items():
        vector(f"initdata {algorithm}.toml --as {target}", "this script", value.hex())
write("sha512.b64", base64.encodebytes(gzip.compress(text, mtime=0)))
vector("initdata sha512.b64 --as digest", "this script", digest.hex())

policy = b"package agent_policy\n\ndefault ExecProcessRequest := false\ndefault CreateContainerRequest := true\n"
write("agent-policy.txt", policy)
write("agent-policy.b64", base64.encodebytes(policy))
vector("policy agent-policy.txt", "this script", hashlib.sha256(policy).hexdigest())
vector("policy agent-policy.b64 --as mrconfigid", "this script", hashlib.sha256(policy).hexdigest() + "00" * 16)

three, eleven, wide = noise("3", 32).hex(), noise("11", 32).hex(), noise("11", 48).hex()
write("pcrread.txt", f"  sha1:\n  sha256:\n    3 : 0x{three.upper()}\n    11: 0x{eleven.upper()}\n  sha384:\n    11: 0x{wide.upper()}\n")
write("podvm.json", json.dumps({"id": 1, "measurements": {"sha256": {"pcr11": "0x" + eleven.upper(), "pcr03": three, "note": 1}}}, indent=2) + "\n")
vector("pcrs pcrread.txt", "this script", three, eleven)
vector("pcrs pcrread.txt --bank sha384", "this script", wide)
vector("pcrs podvm.json", "this script", three, eleven)
vector("pcrs podvm.json --register 11", "this script", eleven)

for algorithm in ("sha256", "sha384"):
    vector(f"binary kernel --algorithm {algorithm}", "coreutils", run(algorithm + "sum", "kernel").split()[0])

write("vectors.json", "[\n" + ",\n".join(json.dumps(v) for v in vectors) + "\n]\n")
