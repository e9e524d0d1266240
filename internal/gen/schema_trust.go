package main

// The conditions on a keyless signer's job.
const (
	jobRepository = "The URL of the repository that the signer's CI job must run in."
	jobOwner      = "The URL of that repository's owner."
	jobRef        = "The ref that the job must run on, where * stands for any text, such as refs/tags/*."
	jobRunner     = "The kind of runner that it must run on, such as github-hosted."
)

func trustSchema() schema {
	pathOrText := nonEmptyText("")
	witnesses := properties{
		"keys":      list("Verifier keys, as NAME+HASH+BASE64.", 0, schema{Type: []string{"string"}, Pattern: `^[^+]+\+[0-9a-fA-F]{8}\+.`}),
		"threshold": count("How many must cosign; by default all."),
	}
	s := object("Whom rvctl trusts to set which reference values. Paths are relative to the file.", properties{
		"version":      {Description: "The version of this format.", Enum: []any{1}},
		"trustedRoots": list("Sigstore trusted roots, as paths or inline JSON: logs, certificate and timestamp authorities.", 0, pathOrText),
		"publishers":   list("Who may publish.", 1, ref("publisher")),
		"owners":       list("Public keys that may replace this policy once a store has pinned it.", 0, pathOrText),
		"witnesses":    object("Witnesses that must cosign the logs' checkpoints.", witnesses),
	}, "publishers")
	s.Title = "rvctl trust policy"

	publisher := object("", properties{
		"name":         text("The publisher's name in the store. It outlasts a change of keys."),
		"keys":         list("Public keys, as paths or inline PEM.", 0, pathOrText),
		"identities":   list("Keyless signers.", 0, ref("identity")),
		"threshold":    count("How many of the keys and identities must sign; by default 1."),
		"logThreshold": count("How many distinct logs must hold each signature; by default 1."),
		"names":        list("The names in the store that it may set, where * stands for any text; by default all.", 0, text("")),
		"group":        text("Publishers with the same group count as one when a guest is matched, so their releases are alternatives."),
		"trustedRoots": list("Trusted roots that vouch for this publisher in place of the policy's.", 1, pathOrText),
		"repositories": list("Where it publishes, for rvctl sync: oci://REGISTRY/REPO, oci-layout://DIR or https://HOST/PATH.", 0, nonEmptyText("")),
		"requireFresh": {Description: "Its values are live only while the store holds an unexpired index of each of its repositories.", Type: []string{"boolean"}},
		"witnesses":    object("Witnesses for this publisher in place of the policy's; with no keys it needs none.", witnesses, "keys"),
	})
	for _, key := range []string{"keys", "identities"} {
		publisher.AnyOf = append(publisher.AnyOf, schema{Required: []string{key}, Properties: properties{key: {MinItems: 1}}})
	}

	identity := object("", properties{
		"issuer":        nonEmptyText("The OIDC issuer, such as https://token.actions.githubusercontent.com."),
		"issuerRegexp":  nonEmptyText("A regular expression that the whole issuer must match."),
		"subject":       nonEmptyText("The certificate's subject: an email address, or a workflow's URL."),
		"subjectRegexp": nonEmptyText("A regular expression that the whole subject must match."),

		"sourceRepository":  nonEmptyText(jobRepository),
		"sourceOwner":       nonEmptyText(jobOwner),
		"sourceRef":         nonEmptyText(jobRef),
		"runnerEnvironment": nonEmptyText(jobRunner),
	})
	identity.AllOf = []schema{{OneOf: exactlyOne("issuer", "issuerRegexp")}, {OneOf: exactlyOne("subject", "subjectRegexp")}}
	s.Definitions = properties{"publisher": publisher, "identity": identity}
	return s
}
