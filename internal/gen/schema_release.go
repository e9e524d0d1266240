package main

import (
	"strings"

	"github.com/rvctl/rvctl/internal/cli"
	"github.com/rvctl/rvctl/internal/cli/publishcmd"
	"github.com/rvctl/rvctl/measure"
)

func releaseSchema() schema {
	s := object("What `rvctl release -f` measures and signs. Paths are relative to the file.", properties{
		"release": object("The id and the version may come from --artifact-id and --artifact-version instead.", properties{
			"id":      text("What is released, the same for every version."),
			"version": text("This release's version."),
			"expires": text("When verifiers stop taking the release, such as 2027-12-01."),
		}),
		"artifacts": list("What to measure.", 0, ref("artifact")),
		"values": {
			Description: "Reference values that are not measured, by their names in the store. A patch level may be {min: N}.",
			Type:        []string{"object", "null"},
			Others:      schema{Type: []string{"array", "object", "string", "number", "boolean"}, MinItems: 1},
		},
		"publish": publishSchema(),
	})
	s.Title = "rvctl release file"
	s.If, s.Then = &schema{Properties: properties{"values": {Type: []string{"null"}}}}, &schema{
		Required: []string{"artifacts"}, Properties: properties{"artifacts": {Type: []string{"array", "object"}, MinItems: 1}},
	}

	// Each kind closes the set of keys for itself.
	artifact := schema{Type: []string{"object"}, Required: []string{"name", "kind"}, Properties: properties{
		"name":       nonEmptyText("The measurement's key, and its name in the store unless reference is set."),
		"reference":  text("A name in the store that several artifacts feed."),
		"provenance": list("Sigstore bundles that must all vouch for the artifact before it is measured.", 1, ref("provenance")),
	}}
	kindKey := schema{Description: "How to measure it, as in `rvctl measure`."}
	for _, kind := range measure.Kinds() {
		kindKey.Enum = append(kindKey.Enum, kind.Name)
		artifact.AllOf = append(artifact.AllOf, schema{
			If:   &schema{Required: []string{"kind"}, Properties: properties{"kind": {Enum: []any{kind.Name}}}},
			Then: new(kindSchema(kind)),
		})
	}
	artifact.Properties["kind"] = kindKey
	s.Definitions = properties{"artifact": artifact, "provenance": provenanceSchema()}
	return s
}

func publishSchema() schema {
	rvctl, _ := cli.Commands()
	release, _, _ := rvctl.Find([]string{"release"})
	keys := properties{}
	for _, name := range publishcmd.FileFlags {
		flag := release.Flag(name)
		switch _, description := cli.DescribeFlag(flag); flag.Value.Type() {
		case "bool":
			keys[name] = schema{Description: description, Enum: []any{true, false, "true", "false"}}
		case "stringArray":
			keys[name] = list(description, 1, nonEmptyText(""))
		default:
			keys[name] = nonEmptyText(description)
		}
	}
	s := object("Flags for release, revoke, index and sign, which the command line overrides.", keys)
	s.Type = []string{"object", "null"}
	return s
}

func kindSchema(kind measure.Kind) schema {
	s := object(kind.Summary+".", properties{
		"name": {}, "kind": {}, "reference": {}, "provenance": {},
		"path": nonEmptyText("The " + kind.Operand + " to measure."),
	}, "path")
	for _, flag := range kind.Flags {
		s.Properties[flag.Name] = flagSchema(flag)
		if strings.EqualFold(flag.Name, kind.Operand) { // such as snp's ovmf
			s.Required, s.OneOf = nil, exactlyOne("path", flag.Name)
		}
	}
	return s
}

func flagSchema(flag measure.Flag) schema {
	description := strings.ReplaceAll(flag.Usage, "`", "")
	if flag.Default != "" {
		description += " (default " + flag.Default + ")"
	}
	switch {
	case flag.Type.IsSwitch():
		return schema{Description: description, Enum: []any{true, false, "true", "false"}}
	case flag.Type == measure.List:
		return list(description, 1, text(""))
	case flag.Type == measure.Input:
		return nonEmptyText(description)
	}
	return text(description)
}

func provenanceSchema() schema {
	commit := nonEmptyText("The whole hash of the commit that SLSA provenance must name.")
	commit.Pattern = "^[0-9a-fA-F]{40}([0-9a-fA-F]{24})?$"
	s := object("", properties{
		"bundle":            nonEmptyText("A Sigstore bundle's file, or for an oci-image the word referrers."),
		"trusted-root":      nonEmptyText("The Sigstore trusted root to check it with."),
		"input":             nonEmptyText("Which of the artifact's files it is for, such as kernel; by default the main one."),
		"key":               nonEmptyText("The builder's public key."),
		"identity":          nonEmptyText("The subject of a keyless builder."),
		"identity-regexp":   nonEmptyText("A regular expression that the whole subject must match."),
		"issuer":            nonEmptyText("The OIDC issuer of a keyless builder."),
		"source-repository": nonEmptyText("The repository that SLSA provenance must name."),
		"source-commit":     commit,
	}, "bundle", "trusted-root")
	s.OneOf = exactlyOne("key", "issuer")
	s.Dependencies = map[string][]string{"identity": {"issuer"}, "identity-regexp": {"issuer"}}
	for key, description := range map[string]string{
		"certificate-source-repository": jobRepository, "certificate-source-owner": jobOwner,
		"certificate-source-ref": jobRef, "certificate-runner-environment": jobRunner,
	} {
		s.Properties[key], s.Dependencies[key] = nonEmptyText(description), []string{"issuer"}
	}
	s.If, s.Then = &schema{Required: []string{"issuer"}}, &schema{OneOf: exactlyOne("identity", "identity-regexp")}
	return s
}
