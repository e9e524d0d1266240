#!/usr/bin/env bash
# Times rvctl against fsverity, veritysetup and openssl as whole processes, takes its peak memory,
# and prints the tables of docs/speed.md. It takes two to three minutes and 4 GiB of space under $TMPDIR.
#
#   scripts/compare-speed.sh            builds rvctl from this tree
#   RVCTL=./rvctl RUNS=10 scripts/compare-speed.sh
#
# Debian packages: hyperfine fsverity cryptsetup-bin openssl time
set -euo pipefail
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

for tool in hyperfine fsverity veritysetup openssl /usr/bin/time; do
  command -v "$tool" >/dev/null || { echo "$0 needs $tool" >&2; exit 2; }
done
runs=${RUNS:-3}
salt=$(printf '5a%.0s' {1..32})
repo=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
# In the background, because deleting 200,000 files takes minutes on a disk mounted with discard.
trap 'rm -rf "$work" &>/dev/null &' EXIT

say() { echo "${SECONDS}s: $*" >&2; }

if [ -n "${RVCTL:-}" ]; then
  cp "$(command -v "$RVCTL")" "$work/rvctl"
else
  say "building rvctl"
  go build -C "$repo" -o "$work/rvctl" ./cmd/rvctl
fi
cd "$work"
PATH=$work:$PATH

noise() { head -c "$1" /dev/zero | openssl enc -aes-128-ctr -K "${salt:0:32}" -iv "${salt:0:32}"; }

# agree OURS THEIRS stops the run unless the digest OURS is in the text THEIRS.
agree() {
  [[ ${#1} -eq 64 && $2 == *"$1"* ]] || { say "rvctl printed $1, but the other tool: $2"; exit 1; }
}

# compare INPUT KIND TOOL OURS THEIRS prints a row of median times.
compare() {
  say "timing $2 on $1"
  hyperfine --shell none --style none --runs "$runs" --export-csv times.csv "$4" "$5" 2>hyperfine.log ||
    { cat hyperfine.log >&2; exit 1; }
  awk -F, -v input="$1" -v kind="$2" -v tool="$3" '
    NR == 2 { ours = $4 }
    NR == 3 { printf "| %s | `%s` | %.2f s | `%s` | %.2f s | **%.1f×** |\n", input, kind, ours, tool, $4, $4 / ours }' times.csv
}

compare_trees() {
  compare "$1" model-dir "fsverity digest" "rvctl measure model-dir big" "fsverity digest big/file"
  compare "$1" dm-verity "veritysetup format" "rvctl measure dm-verity big/file --salt $salt" \
    "veritysetup format big/file tree --salt $salt"
}

# compare_small KIB makes 100 folders of 1,000 files of that size and measures them.
compare_small() {
  local dir=small$1
  for folder in {1..100}; do
    mkdir -p "$dir/$folder"
    noise $((1000 * $1))K | split -b "$1"K -a 3 -d - "$dir/$folder/"
  done
  find "$dir" -type f -print0 >"$dir.list"
  sleep 3 # rvctl reads a file twice if it is newer than this
  rvctl measure model-dir "$dir" >/dev/null
  compare "100,000 files of $1 KiB" model-dir "fsverity digest" "rvctl measure model-dir $dir" "xargs -0 -a $dir.list fsverity digest"
  memory "100,000 files of $1 KiB" model-dir "$dir" --write-metadata >>small-memory.md
}

# memory INPUT ARGUMENT... prints a row with the peak resident memory of rvctl measure.
memory() {
  say "memory of ${*:2}"
  /usr/bin/time -o memory.txt -f %M rvctl measure "${@:2}" >/dev/null
  printf "| %s | \`%s\` | %d MiB |\n" "$1" "$2${4:+ ${*:4}}" $((($(cat memory.txt) + 1023) / 1024))
}

say "making the inputs"
mkdir big links
noise 2G >big/file
truncate -s 20G sparse
sync big/file

agree "$(rvctl measure model-dir big --explain | awk 'NR == 1 { print $NF }')" "$(fsverity digest big/file)"
agree "$(rvctl measure dm-verity big/file --salt "$salt")" "$(veritysetup format big/file tree --salt "$salt")"
agree "$(rvctl measure binary big/file)" "$(openssl dgst -sha256 big/file)"

{
  echo "$(sed -n 's/^model name\s*: //p;T;q' /proc/cpuinfo), $(nproc) cores" \
    "($(grep -owE 'avx512bw|sha_ni' /proc/cpuinfo | sort -u | paste -sd ' ')), Linux $(uname -r | cut -d- -f1)," \
    "$(findmnt -no FSTYPE -T . | tail -1). $(fsverity --version), $(veritysetup --version | cut -d' ' -f1,2)," \
    "$(openssl version | cut -d' ' -f1,2). Median of $runs runs."
  echo
  echo "| Input, in the page cache | Kind | rvctl | Other tool | Its time | Speed-up |"
  echo "|---|---|--:|---|--:|--:|"
  # Small writes leave small pages in the cache. Read from disk, a file may get larger ones.
  compare_trees "2 GiB, just written"
  dd if=big/file iflag=nocache count=0 status=none
  cat big/file >/dev/null
  compare_trees "2 GiB, read from disk before"
  compare "2 GiB, read from disk before" binary "openssl dgst -sha256" "rvctl measure binary big/file" "openssl dgst -sha256 big/file"
  compare_small 8
  compare_small 1

  echo
  echo "| Input | Kind | Peak resident memory |"
  echo "|---|---|--:|"
  memory "2 GiB" model-dir big
  memory "2 GiB" model-dir big --write-metadata
  memory "2 GiB" dm-verity big/file --salt -
  memory "2 GiB" binary big/file
  for i in {1..10}; do ln big/file "links/$i"; done
  memory "20 GiB in 10 files" model-dir links --write-metadata
  memory "20 GiB in 10 files, with metadata to check" model-dir links
  memory "20 GiB in one sparse file" dm-verity sparse --salt -
  cat small-memory.md
} >tables.md
cat tables.md
