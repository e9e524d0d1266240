#!/usr/bin/env bash
# Times rvctl against dd, fsverity, veritysetup and openssl as whole processes, takes its peak memory,
# and prints the figures for docs/speed.md. It takes about four minutes and 4 GiB of disk under $TMPDIR.
# The other tools get two processes, so on a machine with more cores start it with taskset -c 0,1.
#
#   scripts/compare-speed.sh            builds rvctl from this tree and runs every part
#   RVCTL=./rvctl RUNS=9 scripts/compare-speed.sh cold cached small
#
# Debian packages: fsverity cryptsetup-bin openssl time util-linux-extra
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

say() { echo "${SECONDS}s: $*" >&2; }

for tool in fsverity veritysetup openssl fincore /usr/bin/time; do
  command -v "$tool" >/dev/null || { echo "$0 needs $tool" >&2; exit 2; }
done
[ $# -gt 0 ] || set -- cold cached small
for part; do
  [[ $part =~ ^(cold|cached|small)$ ]] || { echo "$0: the parts are cold, cached and small, not $part" >&2; exit 2; }
done
runs=${RUNS:-3}
cold_runs=$((4 * runs)) # a disk's rate swings more than a processor's
salt=$(printf '5a%.0s' {1..32})
repo=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
# In the background, because deleting 200,000 files takes minutes on a disk mounted with discard.
trap 'rm -rf "$work" &>/dev/null &' EXIT

if [ -n "${RVCTL:-}" ]; then
  cp "$(command -v "$RVCTL")" "$work/rvctl"
else
  say "building rvctl"
  go build -C "$repo" -o "$work/rvctl" ./cmd/rvctl
fi
cd "$work"
PATH=$work:$PATH

noise() { head -c "$1" /dev/zero | openssl enc -aes-128-ctr -K "${salt:0:32}" -iv "$(openssl rand -hex 16)"; }

evict() {
  dd if="$1" iflag=nocache count=0 status=none
  [ "$(fincore -nro PAGES "$1")" -eq 0 ] || { say "$1 stays in memory; set TMPDIR to a folder on a disk"; exit 1; }
}

# agree OURS THEIRS stops the run unless the digest OURS is in the text THEIRS.
agree() {
  [[ ${#1} -eq 64 && $2 == *"$1"* ]] || { say "rvctl printed $1, but the other tool: $2"; exit 1; }
}

busy_ticks() { awk 'NR == 1 { print $2 + $3 + $4 }' /proc/stat; }

# undisturbed COMMAND prints the seconds that it took, or nothing if other programs used over a tenth of a core.
undisturbed() {
  local TIMEFORMAT='%R %U %S' before
  before=$(busy_ticks)
  { time bash -ec "$1" >/dev/null 2>&3; } 3>&2 2>time.txt
  # 0.03 s allows for the coarse ticks and for this script.
  awk -v ticks=$(($(busy_ticks) - before)) -v hz="$(getconf CLK_TCK)" 'ticks / hz - $2 - $3 < 0.03 + $1 / 10 { print $1 }' time.txt
}

# race ROUNDS PREPARE COMMAND... lets the commands take turns, and sets the array medians to their times.
# It gives 0 to a command that was disturbed in most of its runs.
race() {
  local rounds=$1 prepare=$2 commands=("${@:3}") round turn i
  for ((round = 0; round < rounds; round++)); do
    for turn in "${!commands[@]}"; do
      i=$(((round + turn) % ${#commands[@]}))
      $prepare
      undisturbed "${commands[i]}" >>"times.$i"
    done
  done
  medians=()
  for i in "${!commands[@]}"; do
    say "${commands[i]:0:40}: $(sort -n "times.$i" | paste -sd ' ')"
    medians+=("$(sort -n "times.$i" | awk -v rounds="$rounds" '
      { t[NR] = $1 }
      END { print (2 * NR < rounds ? 0 : (t[int((NR + 1) / 2)] + t[int(NR / 2) + 1]) / 2) }')")
    rm "times.$i"
  done
}

seconds() { if [ "$1" = 0 ]; then echo disturbed; else printf '%.2f s' "$1"; fi; }

# cells OURS THEIRS FORMAT SCALE prints their time and our speed beside it.
cells() {
  printf '%s | ' "$(seconds "$2")"
  awk -v ours="$1" -v theirs="$2" -v format="**$3**" -v scale="$4" 'BEGIN { if (ours && theirs) printf format, scale * theirs / ours }'
}

# compare INPUT KIND TOOL OURS ONE_PROCESS TWO_PROCESSES adds a row to the table of cached inputs.
compare() {
  race "$runs" : "${@:4}"
  printf "| %s | \`%s\` | %s | \`%s\` | %s | %s |\n" "$1" "$2" "$(seconds "${medians[0]}")" "$3" \
    "$(cells "${medians[0]}" "${medians[1]}" %.1f× 1)" "$(cells "${medians[0]}" "${medians[2]}" %.1f× 1)" >>cached.md
}

# memory INPUT ARGUMENT... adds a row with the peak resident memory of rvctl measure.
memory() {
  /usr/bin/time -o memory.txt -f %M rvctl measure "${@:2}" >/dev/null
  printf "| %s | \`%s\` | %d MiB |\n" "$1" "$2${4:+ ${*:4}}" $((($(cat memory.txt) + 1023) / 1024)) >>memory.md
}

cold() {
  mkdir big
  noise 4G >big/file
  sync big/file
  evict big/file
  agree "$(rvctl measure model-dir big --explain | awk 'NR == 1 { print $NF }')" "$(fsverity digest big/file)"
  local half="dd if=big/file of=/dev/null bs=1M count=2048 status=none" kinds=(model-dir dm-verity) i
  race "$cold_runs" "evict big/file" "rvctl measure model-dir big" "rvctl measure dm-verity big/file --salt $salt" \
    "$half & $half skip=2048; wait \$!"
  for i in 0 1; do
    printf "| 4 GiB | \`%s\` | %s | %s |\n" "${kinds[i]}" "$(seconds "${medians[i]}")" \
      "$(cells "${medians[i]}" "${medians[2]}" %.0f%% 100)" >>cold.md
  done
  evict big/file
  memory "4 GiB, on disk" model-dir big
  evict big/file
  memory "4 GiB, on disk" dm-verity big/file --salt -
  rm -r big
}

# on_pair PROCESSES COMMAND prints a command line that runs COMMAND for both files, whose number replaces {}.
on_pair() { echo "seq 2 | xargs -P $1 -I {} $2"; }

compare_trees() {
  local digest="fsverity digest pair/{}" format="veritysetup format pair/{} tree{} --salt $salt"
  compare "$1" model-dir "fsverity digest" "rvctl measure model-dir pair" "$(on_pair 1 "$digest")" "$(on_pair 2 "$digest")"
  compare "$1" dm-verity "veritysetup format" "$(on_pair 1 "rvctl measure dm-verity pair/{} --salt $salt")" \
    "$(on_pair 1 "$format")" "$(on_pair 2 "$format")"
}

cached() {
  local i sum="openssl dgst -sha256 pair/{}"
  mkdir pair links
  for i in 1 2; do noise 1G >"pair/$i"; done
  sync pair/*
  agree "$(rvctl measure model-dir pair --explain | awk 'NR == 1 { print $NF }')" "$(fsverity digest pair/1)"
  agree "$(rvctl measure dm-verity pair/1 --salt "$salt")" "$(veritysetup format pair/1 tree1 --salt "$salt")"
  agree "$(rvctl measure binary pair/1)" "$(openssl dgst -sha256 pair/1)"

  # Small writes leave small pages in the cache. Read from disk, a file may get larger ones.
  compare_trees "2 × 1 GiB, just written"
  for i in 1 2; do evict "pair/$i"; done
  cat pair/* >/dev/null
  compare_trees "2 × 1 GiB, read before"
  compare "2 × 1 GiB, read before" binary "openssl dgst -sha256" "$(on_pair 1 "rvctl measure binary pair/{}")" \
    "$(on_pair 1 "$sum")" "$(on_pair 2 "$sum")"

  memory "1 GiB" binary pair/1
  for i in {1..20}; do ln pair/1 "links/$i"; done
  memory "20 GiB in 20 files" model-dir links --write-metadata
  memory "20 GiB in 20 files, with metadata to check" model-dir links
  rm -r pair links
  truncate -s 20G sparse
  memory "20 GiB in one sparse file" dm-verity sparse --salt -
  rm sparse
}

small() {
  local kib dir folder
  for kib in 8 1; do
    dir=small$kib
    for folder in {1..100}; do
      mkdir -p "$dir/$folder"
      noise $((1000 * kib))K | split -b "$kib"K -a 3 -d - "$dir/$folder/"
    done
    find "$dir" -type f -print0 >"$dir.list"
    sync -f "$dir"
    sleep 3 # rvctl reads a file twice if it is newer than this
    rvctl measure model-dir "$dir" >/dev/null
    compare "100,000 files of $kib KiB" model-dir "fsverity digest" "rvctl measure model-dir $dir" \
      "xargs -0 -a $dir.list fsverity digest" "xargs -0 -a $dir.list -P 2 -n 5000 fsverity digest"
    memory "100,000 files of $kib KiB" model-dir "$dir" --write-metadata
  done
}

# table FILE HEADING RULE prints a table, if a part gave it rows.
table() { [ ! -e "$1" ] || printf '\n%s\n%s\n%s\n' "$2" "$3" "$(cat "$1")"; }

for part; do
  say "$part, at a load of $(cut -d' ' -f1 /proc/loadavg)"
  "$part"
done
say "done, at a load of $(cut -d' ' -f1 /proc/loadavg)"

echo "$(sed -n 's/^model name\s*: //p;T;q' /proc/cpuinfo), $(nproc) cores" \
  "($(grep -owE 'avx512bw|sha_ni' /proc/cpuinfo | sort -u | paste -sd ' ')), Linux $(uname -r | cut -d- -f1)," \
  "$(findmnt -no FSTYPE -T . | tail -1). $(fsverity --version), $(veritysetup --version | cut -d' ' -f1,2)," \
  "$(openssl version | cut -d' ' -f1,2). Medians of $cold_runs runs from disk and $runs from the page cache."
table cold.md "| Input, on disk | Kind | rvctl | Two \`dd\` | Share of their rate |" "|---|---|--:|--:|--:|"
table cached.md "| Input, in the page cache | Kind | rvctl | Other tool | One process | Speed-up | Two processes | Speed-up |" \
  "|---|---|--:|---|--:|--:|--:|--:|"
table memory.md "| Input | Kind | Peak resident memory |" "|---|---|--:|"
