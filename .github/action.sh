#!/usr/bin/env bash
# The script of action.yml. It keeps to bash 3.2, which macOS runners have.
set -euo pipefail

fail() {
	echo "::error::$1"
	exit 2
}

random() { od -An -N16 -tx1 /dev/urandom | tr -d ' \n'; }

command=${INPUT_COMMAND:-release}
args=("$command" --json)

# flag NAME VALUE adds a flag unless it is empty. As one word, the value cannot pass for another flag.
flag() {
	if [[ -n $2 ]]; then args+=("--$1=$2"); fi
}

# lines PREFIX TEXT adds an argument for each line that is not blank.
lines() {
	local line
	while read -r line; do
		line=${line%$'\r'}
		if [[ -n $line ]]; then args+=("$1$line"); fi
	done <<<"$2"
}

command -v jq >/dev/null || fail "this action needs jq; install it on the runner"

case $command in
release) flag file "$INPUT_FILE" ;;
# These need no checkout, and so perhaps have no file of the default name.
revoke | index) if [[ $INPUT_FILE != rv-release.yaml ]]; then flag file "$INPUT_FILE"; fi ;;
*) fail "command must be release, revoke or index" ;;
esac

# rvctl's default is a log and a key in its home, which would vanish with the runner.
named_log=${INPUT_REKOR_URL//[[:space:]]/}$INPUT_SIGNING_CONFIG
# A public entry cannot be taken back, so a release file that says anything of its log is obeyed.
log_key=$'^([^#]*[{,[:space:]])?["\']?(rekor-url|signing-config|sigstore|log-dir|log-key)["\']?[[:space:]]*:'
if [[ -z $named_log ]] && ! grep -aEqs -- "$log_key" "$INPUT_FILE"; then args+=(--sigstore); fi

if [[ ${INPUT_PUSH_TO##*/} == *:* ]]; then
	flag provenance-store-uri "$INPUT_PUSH_TO"
else
	flag push "$INPUT_PUSH_TO"
	# Sites of a workflow that names its log and no command may read the tag "latest".
	if [[ -n $named_log && -z $INPUT_COMMAND ]]; then flag provenance-store-uri "$INPUT_PUSH_TO"; fi
fi

flag artifact-id "$INPUT_ID"
flag artifact-version "$INPUT_VERSION"
flag expires "$INPUT_EXPIRES"
flag reason "$INPUT_REASON"
flag signing-config "$INPUT_SIGNING_CONFIG"
flag out "$INPUT_OUT"
lines --rekor-url= "$INPUT_REKOR_URL"
lines --trusted-root= "$INPUT_TRUSTED_ROOT"
lines "" "$INPUT_ARGS"

# Secrets stay out of the command line and off the disk.
if [[ $INPUT_SIGN_KEY == *-----BEGIN* ]]; then
	flag sign-key env://INPUT_SIGN_KEY
else
	flag sign-key "$INPUT_SIGN_KEY"
fi
if [[ -n $INPUT_KEY_PASSWORD ]]; then export RVCTL_KEY_PASSWORD=$INPUT_KEY_PASSWORD; fi

rvctl=$INPUT_RVCTL
if [[ -z $rvctl ]]; then
	rvctl=$RUNNER_TEMP/rvctl-action/rvctl
	# The job may have set these for its own build.
	GOOS='' GOARCH='' GOWORK=off CGO_ENABLED=0 go -C "$GITHUB_ACTION_PATH" build -o "$rvctl" ./cmd/rvctl
fi

# rvctl prints names from its inputs, which the runner must not take for workflow commands.
token=$(random)
echo "::stop-commands::$token"
status=0
{ result=$("$rvctl" "${args[@]}"); } 2>&1 || status=$?
printf '%s\n' "$result"
echo "::$token::"
if ((status != 0)); then exit "$status"; fi

# With a delimiter that no input can know, a newline in a path cannot forge an output.
jq -r --arg mark "$(random)" '
	{
		"bundle": (if .dryRun then "" else .bundle // "" end),
		"oci-digest": (.pushed.digest // ""),
		"payload-digest": (.payload // "")
	} | to_entries[] | "\(.key)<<\($mark)\n\(.value)\n\($mark)"
' <<<"$result" >>"$GITHUB_OUTPUT"
