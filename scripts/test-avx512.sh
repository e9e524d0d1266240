#!/usr/bin/env bash
# Runs the tests of measure/internal/multisha on an emulated processor with AVX-512, for machines without one.
# It boots Linux in Bochs with the test binary as init, which takes a few minutes.
#
#   scripts/test-avx512.sh /boot/vmlinuz
#
# Debian packages: bochs bochs-term bochsbios vgabios isolinux syslinux-common genisoimage cpio
set -euo pipefail

kernel=$(realpath "${1:?usage: $0 VMLINUZ}")
repo=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

mkdir root iso
CGO_ENABLED=0 GOOS=linux GOARCH=amd64 go test -C "$repo" -c -ldflags=-w -o "$work/root/init" ./measure/internal/multisha
(cd root && echo init | cpio --quiet -o -H newc) >iso/initrd
cp "$kernel" iso/vmlinuz
cp /usr/lib/ISOLINUX/isolinux.bin /usr/lib/syslinux/modules/bios/ldlinux.c32 iso/

# Bochs reports a size for the compacted XSAVE area that makes Linux turn AVX off, hence clearcpuid.
# When init ends, Linux panics and resets the machine, which ends Bochs.
cat >iso/isolinux.cfg <<END
default test
label test
  kernel vmlinuz
  append initrd=initrd console=ttyS0,115200 quiet mitigations=off cryptomgr.notests clearcpuid=xsaves,xsavec panic=-1 reboot=triple RVCTL_TEST_KERNEL=AVX-512 -- -test.v -test.skip=/(model|none)
END
genisoimage -quiet -o boot.iso -b isolinux.bin -c boot.cat -no-emul-boot -boot-load-size 4 -boot-info-table iso

cat >bochsrc <<END
megs: 256
cpu: model=corei7_skylake_x, ips=50000000, reset_on_triple_fault=0
ata0-master: type=cdrom, path=boot.iso, status=inserted
boot: cdrom
com1: enabled=1, mode=file, dev=serial.log
display_library: term
sound: driver=dummy
speaker: enabled=0
panic: action=fatal
log: bochs.log
END
echo continue >debugger
TERM=vt100 timeout 1800 bochs -q -f bochsrc -rc debugger </dev/null >bochs.out 2>&1 || true

if [ ! -s serial.log ]; then
  tail bochs.out bochs.log >&2
  exit 1
fi
# The panic cuts off the last lines of the tests, but it states their exit status.
tr -d '\r' <serial.log | sed '/Kernel panic/,$d'
if grep -q 'Attempted to kill init! exitcode=0x00000000' serial.log; then
  echo PASS
else
  echo FAIL
  exit 1
fi
