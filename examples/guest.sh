#!/bin/sh
# A stand-in guest for `rvctl serve --insecure-allow-sample`. It needs curl, jq, openssl and jose.
#
#   guest.sh URL PATH [SVN]
#
# It prints what is at /kbs/v0/PATH. The first run in a folder attests, and leaves
# the key there as tee.key and tee.jwk, and the token as token.
set -eu
url=$1/kbs/v0 path=$2 svn=${3:-1}
umask 077

call() { curl -sS --fail-with-body -o reply "$@" || { cat reply >&2; exit 1; }; }

# The DER of a P-256 key has d, x and y at fixed places.
part() { openssl ec -in tee.key -outform DER 2>/dev/null | tail -c "+$1" | head -c 32 | jose b64 enc -I -; }

if [ ! -s token ]; then
	openssl ecparam -name prime256v1 -genkey -noout -out tee.key
	jq -n --arg d "$(part 8)" --arg x "$(part 58)" --arg y "$(part 90)" \
		'{kty: "EC", crv: "P-256", alg: "ECDH-ES+A256KW", $d, $x, $y}' >tee.jwk

	call -c cookies "$url/auth" -d '{"version":"0.4.0","tee":"sample","extra-params":""}'
	runtime=$(jq --slurpfile key tee.jwk '{nonce, "tee-pubkey": ($key[0] | del(.d))}' reply)
	digest=$(printf %s "$runtime" | jq -cjS '. + {"additional-evidence": ""}' | openssl dgst -sha384 -binary | openssl base64 -A)
	call -b cookies "$url/attest" -d "$(jq -n --argjson runtime "$runtime" --arg svn "$svn" --arg report_data "$digest" \
		'{"runtime-data": $runtime, "tee-evidence": {primary_evidence: {$svn, $report_data}, additional_evidence: ""}}')"
	jq -r .token reply >token
fi
call -H "Authorization: Bearer $(cat token)" "$url/$path"
jose jwe dec -i reply -k tee.jwk
