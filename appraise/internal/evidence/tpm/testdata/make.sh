#!/bin/sh
# Makes the files in this folder with swtpm, tpm2-tools, jq and xxd, so that the
# tests also see quotes that this module did not write.
set -eu
out=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
cd "$work"
swtpm socket --tpm2 --tpmstate dir=. --flags not-need-init,startup-clear \
	--server type=unixio,path=tpm --ctrl type=unixio,path=tpm.ctrl 2>log &
trap 'kill $!; rm -r "$work"' EXIT
sleep 1
export TPM2TOOLS_TCTI="swtpm:path=$work/tpm"
run() { "$@" >/dev/null && tpm2_flushcontext -t; }

run tpm2_createek -c ek.ctx
run tpm2_pcrextend "8:sha256=$(printf init | sha256sum | cut -c-64)"

# quote SELECTION FORMAT signs the nonce "nonce".
quote() { run tpm2_quote -c ak.ctx -l "$1" -f "$2" --scheme "$scheme" -q 6e6f6e6365 -m message -s signature -o pcrs -F values; }

for kind in rsa:rsassa:all rsa:rsapss:all ecc:ecdsa:7,8,11; do
	scheme=$(echo $kind | cut -d: -f2)
	run tpm2_createak -C ek.ctx -c ak.ctx -G "${kind%%:*}" -s "$scheme" -u "$out/$scheme.pem" -f pem
	quote "sha256:${kind##*:}" tss
	xxd -p -c32 pcrs | jq -Rn --arg key "$(sed '/^-/d' "$out/$scheme.pem" | tr -d '\n')" \
		--arg message "$(base64 -w0 message)" --arg signature "$(base64 -w0 signature)" \
		'{ak_public: $key, tpm_quote: {$message, $signature, pcrs: [inputs]}}' >"$out/$scheme.json"
	[ "$scheme" = rsassa ] || continue
	for bank in sha1:20 sha256:32; do
		quote "${bank%:*}:all" plain
		xxd -p -c"${bank#*:}" pcrs | jq -Rn --arg bank "${bank%:*}" --arg attest_body "$(base64 -w0 message)" \
			--arg attest_sig "$(base64 -w0 signature)" '{($bank | ascii_upcase): {$attest_body, $attest_sig, pcrs: [inputs]}}'
	done | jq -s --rawfile key "$out/rsassa.pem" '{ak_pubkey: $key, quote: add}' >"$out/anolis.json"
done
